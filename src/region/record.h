/*
 * A region's record, and the lock word that everything about it turns on.
 *
 *                    lock, unlock: one compare-and-swap
 *                          +-------+
 *                          v       |      offer (MADV_FREE)
 *    FREE --- create ---> INTACT(count) --------------------> OFFERED
 *                          ^       |    <--------------------    |
 *                  success |       |     take-back, on lock      |
 *                          |       | discard                     | discard, or
 *                   REBUILDING     |                             | a witness is gone
 *                     ^    |       v                             |
 *                lock |    +--> DISCARDED <----------------------+
 *                     +------------+
 *
 * Every step but the fast one starts from a count of 0 and passes through BUSY. The thread that
 * swapped BUSY in owns the content and the witnesses until it publishes the next state, and
 * others sleep on the word. REBUILDING is the same, for a user's function, which may take long.
 *
 * Records are never unmapped, so the reclaimer reads them with no lock. It learns nothing for
 * sure until it has claimed one. A FREE record is all zeros in its word.
 */
#ifndef REGION_RECORD_H
#define REGION_RECORD_H

#include <purgeable/region.h>

#include "os/sync.h"

/* While the state is BUSY or REBUILDING, these bits hold the fork generation instead. */
#define WORD_COUNT UINT32_C(0x00ffffff)
#define WORD_STATE UINT32_C(0x07000000)
#define WORD_WAITERS UINT32_C(0x08000000)
/* Unlocked under a debugging aid, which the next lock must lift. */
#define WORD_GUARDED UINT32_C(0x10000000)
#define WORD_ADOPTED UINT32_C(0x20000000)

enum state {
    STATE_FREE = 0,
    STATE_INTACT = 0x01000000,
    STATE_OFFERED = 0x02000000,
    STATE_DISCARDED = 0x03000000,
    STATE_BUSY = 0x04000000,
    STATE_REBUILDING = 0x05000000
};

_Static_assert(WORD_COUNT == PURGEABLE_MAX_LOCKS, "the header states the limit");

#define INLINE_WITNESSES 4

struct recipe {
    bool (*rebuild)(void *data, size_t size, void *context);
    void *context;
};

struct purgeable_region {
    _Atomic uint32_t word;
    /* Nanoseconds: above 0 if the user set it, below 0 if it was measured, 0 if unknown. */
    _Atomic float cost;
    /* The last unlock. A time in the future keeps the reclaimer away until then. */
    _Atomic uint64_t stamp;
    atomic_size_t size;

    /* Fixed for life. */
    char *data;
    union {
        struct slab *slab;
        void (*release)(void *data);
    };

    struct recipe recipe; /* Under the table's lock. */

    /* Only while OFFERED. */
    union {
        uint16_t few[INLINE_WITNESSES];
        uint16_t *many;
    } witnesses;
};

_Static_assert(sizeof(struct purgeable_region) == 64, "a record is one cache line");

static inline enum state word_state(uint32_t word)
{
    return (enum state)(word & WORD_STATE);
}

static inline uint32_t word_locks(uint32_t word)
{
    return word_state(word) == STATE_INTACT ? word & WORD_COUNT : 0;
}

/* Whether there is content, and no lock on it. */
static inline bool word_is_droppable(uint32_t word)
{
    return (word & (WORD_STATE | WORD_COUNT)) == STATE_INTACT || word_state(word) == STATE_OFFERED;
}

/* The same flags, with another state and a count of 0. */
static inline uint32_t word_with_state(uint32_t word, enum state state)
{
    return (word & (WORD_ADOPTED | WORD_GUARDED)) | (uint32_t)state;
}

/* Swaps `word` for BUSY or REBUILDING. Fails if the word is no longer `word`. */
bool record_claim(purgeable_region *region, uint32_t word, enum state state);

/* Ends a claim, and wakes those who wait. */
void record_publish(purgeable_region *region, uint32_t word);

/* Whether a claim was made by a thread that a fork has left behind. */
bool record_is_orphaned(uint32_t word);

/* Sleeps until the word, a claim, may have changed. */
void record_wait(purgeable_region *region, uint32_t word);

/* In the child of a fork: orphans every claim. */
void record_new_generation(void);

#endif
