/*
 * Times of last use, at the cost of two loads. Reading the clock would double the cost of an
 * unlock, so the slow paths and the background thread publish it as the tick. A stamp is the tick
 * or, if that is not later, one nanosecond after the thread's previous stamp. Stamps are thus in
 * exact order within a thread, and in order to within a tick between threads.
 */
#ifndef RECLAIM_STAMP_H
#define RECLAIM_STAMP_H

#include "os/numbers.h"
#include "os/sync.h"

extern _Atomic uint64_t stamp_tick __attribute__((visibility("hidden")));
extern THREAD_LOCAL uint64_t stamp_previous;

/* The latest published time. */
static inline uint64_t stamp_coarse(void)
{
    /* Relaxed: the tick orders nothing. */
    return atomic_load_explicit(&stamp_tick, memory_order_relaxed);
}

static inline uint64_t stamp_next(void)
{
    stamp_previous = max_u64(stamp_previous + 1, stamp_coarse());
    return stamp_previous;
}

/* Reads the clock, publishes it and returns it. */
uint64_t stamp_advance(void);

#endif
