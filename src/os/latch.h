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
    bool contended; /* Somebody has had to wait. The holder may clear it. */
};

void latch_lock_slowly(struct latch *latch);

static inline void latch_lock(struct latch *latch)
{
    uint32_t open = LATCH_OPEN;
    if (!atomic_compare_exchange_strong(&latch->word, &open, LATCH_HELD))
        latch_lock_slowly(latch);
}

static inline void latch_unlock(struct latch *latch)
{
    if (atomic_exchange(&latch->word, LATCH_OPEN) == LATCH_HELD_WITH_SLEEPERS)
        futex_wake_all(&latch->word);
}

/* Lets go for long enough that a waiter gets its turn, and takes the latch again. */
void latch_yield(struct latch *latch);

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

/* Waits a little, and longer as `attempt` grows, for another thread to get on. */
void back_off(unsigned attempt);

#endif
