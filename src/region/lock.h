/* Locking and unlocking. The fast paths are here so that the pointer calls can inline them too. */
#ifndef REGION_LOCK_H
#define REGION_LOCK_H

#include "reclaim/stamp.h"
#include "region/record.h"

/* The walks that know of every unlocked region, and need not run again until there is another. */
enum {
    QUIET_SURVEY = 1,
    QUIET_OFFER = 2,
    QUIET_FORK = 4 /* No walk: it sends the next unlock to start the thread again. */
};

struct unlock_signals {
    /* A last unlock has more to do than count: a debugging aid, or offer_after=0. */
    _Alignas(64) atomic_bool elaborate;
    /* A walk sets its bit and then reads the words; an unlock writes its word and then reads
     * this. So either the walk sees the unlock, or the unlock clears the bit. */
    atomic_uint quiet;
};

extern struct unlock_signals unlock_signals __attribute__((visibility("hidden")));

/* `call` is the public function, to name in a complaint. */
bool lock_slowly(purgeable_region *region, const char *call);
void unlock_slowly(purgeable_region *region, const char *call);
void unlock_announce(void);

static inline bool region_lock(purgeable_region *region, const char *call)
{
    /* Relaxed: it is only a guess for the swap, which orders. */
    uint32_t word = atomic_load_explicit(&region->word, memory_order_relaxed);
    if (__builtin_expect((word & ~WORD_ADOPTED) - STATE_INTACT < WORD_COUNT &&
                             atomic_compare_exchange_strong(&region->word, &word, word + 1),
                         1))
        return true;
    return lock_slowly(region, call);
}

/* Takes one lock off a word that has some, in the ordinary way. */
static inline bool unlock_plainly(purgeable_region *region, uint32_t word)
{
    /* Relaxed: the swap publishes it to the walks, which load the word first. */
    atomic_store_explicit(&region->stamp, stamp_next(), memory_order_relaxed);
    if (!atomic_compare_exchange_strong(&region->word, &word, word - 1))
        return false;
    if (__builtin_expect(atomic_load(&unlock_signals.quiet) != 0, 0))
        unlock_announce();
    return true;
}

static inline void region_unlock(purgeable_region *region, const char *call)
{
    /* Relaxed: the word is a guess for the swap, and the setting orders nothing. */
    const uint32_t word = atomic_load_explicit(&region->word, memory_order_relaxed);
    if (__builtin_expect(
            (word & ~WORD_ADOPTED) - (STATE_INTACT + 1) >= WORD_COUNT ||
                atomic_load_explicit(&unlock_signals.elaborate, memory_order_relaxed) ||
                !unlock_plainly(region, word),
            0))
        unlock_slowly(region, call);
}

/* Returns a word that is not BUSY. It is REBUILDING only if `through_rebuild` is false, or if the
 * calling thread is the one that is rebuilding. */
uint32_t region_settle(purgeable_region *region, bool through_rebuild);

bool region_discard(purgeable_region *region, const char *call);
bool region_is_discarded(purgeable_region *region, const char *call);

/* Follows the `debug` and `offer_after` settings. */
void lock_settings_changed(void);

/* In the child of a fork. */
void lock_after_fork(void);

#endif
