/*
 * How readers keep memory alive without writing to anything that another thread uses.
 *
 * Each thread has pins, one for each ref that it has handed out. A pin goes round three states:
 *
 *     FREE --> LOOKING(epoch) --> HOLDING(cache, place) --> FREE, by any thread
 *
 * While LOOKING, the thread may read anything that was reachable at that epoch. It does not block.
 * Once HOLDING, it may read one entry. A writer first makes memory unreachable, then ends the
 * epoch, and frees the memory when a scan finds no pin LOOKING from that epoch or before, and none
 * HOLDING it. Both states are in one word, so the scan cannot miss the step between them.
 *
 * liburcu and Concurrency Kit offer epochs or hazard pointers, but a section must end on the thread
 * that began it, the number of hazards is fixed, and each would be loaded into every process.
 */
#ifndef CACHE_PINS_H
#define CACHE_PINS_H

#include <stdbool.h>
#include <stddef.h>

#include "os/sync.h"

#define PLACE_BITS 37
#define PIN_LOOKING (UINT64_C(1) << 63)
/* Cache numbers start at 1, and fit between the two. */
#define CACHE_NUMBER_LIMIT (UINT32_C(1) << (63 - PLACE_BITS))

struct pin {
    _Atomic uint64_t word;
    _Atomic uint64_t hash; /* Of the key, so that the reclaimer can tell what is in use. */
};

/* One thread's counts for one cache. */
struct score {
    _Atomic uint64_t hits;
    _Atomic uint64_t misses;
};

/* A thread's record. It outlives the thread, as its refs may, and passes to a later one. */
struct reader {
    /* The owner's alone. */
    _Alignas(64) struct pin *cursor;
    struct pin_block *cursor_block;
    uint32_t quick_below; /* Caches with lower numbers may take the short cut. 0 after a fork. */
    size_t pin_count;
    size_t found_this_lap;

    /* The owner changes these under the lock of the list of readers. */
    struct score *scores; /* By cache number. */
    uint32_t score_count;
    bool owned;

    struct pin_block *_Atomic blocks;
    struct reader *next;
};

extern THREAD_LOCAL struct reader *this_reader;
/* It has PIN_LOOKING set, so that a pin can copy it. */
extern _Atomic uint64_t pins_epoch __attribute__((visibility("hidden")));

struct reader *reader_prepare(uint32_t cache_number);
struct pin *pin_search(struct reader *reader);

/* The calling thread's record, with a score for the cache; or NULL for lack of memory. */
static inline struct reader *reader_for(uint32_t cache_number)
{
    struct reader *const reader = this_reader;
    if (__builtin_expect(reader && cache_number < reader->score_count, 1))
        return reader;
    return reader_prepare(cache_number);
}

/* Only the owner adds, so this needs no locked instruction, and it orders nothing. */
static inline void score_add(_Atomic uint64_t *count)
{
    atomic_store_explicit(count, atomic_load_explicit(count, memory_order_relaxed) + 1,
                          memory_order_relaxed);
}

/* A FREE pin, or NULL for lack of memory. Use it before anything else on this thread can. */
static inline struct pin *pin_find(struct reader *reader)
{
    if (__builtin_expect(atomic_load(&reader->cursor->word) == 0, 1))
        return reader->cursor;
    return pin_search(reader);
}

/* The one fence of a get: either a scan sees this, or the get sees what was unlinked before it. */
static inline void pin_look(struct pin *pin)
{
    (void)atomic_exchange(&pin->word, atomic_load(&pins_epoch));
}

/* Says which key a FREE pin is about to be used for. */
static inline void pin_name(struct pin *pin, uint64_t hash)
{
    /* Relaxed: pin_hold publishes it. */
    atomic_store_explicit(&pin->hash, hash, memory_order_relaxed);
}

/* The pin is LOOKING, or the caller has the cache's latch. */
static inline void pin_hold(struct pin *pin, uint32_t cache_number, uint64_t place)
{
    /* Release: pairs with the load in pins_scan, so that what was read while LOOKING has been read
     * before it is freed. */
    atomic_store_explicit(&pin->word, (uint64_t)cache_number << PLACE_BITS | place,
                          memory_order_release);
}

static inline void pin_free(struct pin *pin)
{
    /* Release: pairs with the loads in pins_scan and pin_find. */
    atomic_store_explicit(&pin->word, 0, memory_order_release);
}

/* Ends the epoch, and returns it. */
static inline uint64_t pins_end_epoch(void)
{
    return atomic_fetch_add(&pins_epoch, 1);
}

/* Calls `visit` for each pin HOLDING in the cache. Returns the oldest epoch still being LOOKED in,
 * or UINT64_MAX. */
uint64_t pins_scan(uint32_t cache_number,
                   void (*visit)(uint64_t place, uint64_t hash, void *context), void *context);

/* Ends the epoch, and waits until nobody is LOOKING in it. */
void pins_synchronize(void);

/* How many pins a scan has to read. */
size_t pins_count(void);

void pins_sum_scores(uint32_t cache_number, uint64_t *hits, uint64_t *misses);

void pins_fork(enum fork_phase phase);

#endif
