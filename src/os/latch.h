/*
 * A mutex for sections of about a hundred nanoseconds. It spins for much longer than
 * pthread_mutex_t does, because going to sleep costs a hundred such sections. It starts as zeros.
 */
#ifndef OS_LATCH_H
#define OS_LATCH_H

#include <stdbool.h>

#include "os/sync.h"

enum {
    LATCH_OPEN,
    LATCH_HELD,
    LATCH_HELD_WITH_SLEEPERS
};

struct latch {
    _Atomic uint32_t word;
};

void latch_lock_slowly(struct latch *latch);

static inline void latch_lock(struct latch *latch)
{
    uint32_t open = LATCH_OPEN;
    if (!atomic_compare_exchange_strong(&latch->word, &open, LATCH_HELD))
        latch_lock_slowly(latch);
}

/* It leaves the cache line with the holder, if there is one. */
static inline bool latch_try_lock(struct latch *latch)
{
    uint32_t word = atomic_load(&latch->word);
    return word == LATCH_OPEN && atomic_compare_exchange_strong(&latch->word, &word, LATCH_HELD);
}

/* Whether it stays held for far longer than any section takes: the holder has been preempted. */
bool latch_is_stuck(const struct latch *latch);

static inline bool latch_has_sleepers(const struct latch *latch)
{
    return atomic_load(&latch->word) == LATCH_HELD_WITH_SLEEPERS;
}

static inline void latch_unlock(struct latch *latch)
{
    if (atomic_exchange(&latch->word, LATCH_OPEN) == LATCH_HELD_WITH_SLEEPERS)
        futex_wake_one(&latch->word);
}

/* After an unlock in the middle of a long job: waits long enough for a waiter to get its turn. */
void latch_make_way(bool had_sleepers);

/* Starts taking a cache line from another core. Any address will do. */
static inline void prefetch_for_write(const volatile void *address)
{
#if defined(__x86_64__)
    /* Compilers emit this only when told of the processor. One that lacks it does nothing. */
    __asm__ volatile("prefetchw (%0)" : : "r"(address));
#else
    __builtin_prefetch((const void *)address, 1);
#endif
}

/* Sleeps. Keeps errno; no cancellation point. */
void nap(uint64_t nanoseconds);

/* Waits a little, and longer as `attempt` grows, for another thread to get on. */
void back_off(unsigned attempt);

#endif
