#include "os/latch.h"

#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "os/clock.h"

#define SPINS 1000

static void relax(void)
{
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("isb");
#endif
}

/* A sleep and not a yield, which would not let a thread of lower priority run. The libc wrapper
 * is a cancellation point. */
static void nap(void)
{
    const int saved = errno;
    const struct timespec length = clock_timespec(20 * MICROSECOND);
    syscall(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, &length, NULL);
    errno = saved;
}

void back_off(unsigned attempt)
{
    if (attempt < SPINS)
        relax();
    else
        nap();
}

static void wait_for(struct latch *latch)
{
    for (unsigned spin = 0; spin < SPINS; spin++) {
        relax();
        uint32_t word = atomic_load(&latch->word);
        if (word == LATCH_OPEN && atomic_compare_exchange_strong(&latch->word, &word, LATCH_HELD))
            return;
    }
    while (atomic_exchange(&latch->word, LATCH_HELD_WITH_SLEEPERS) != LATCH_OPEN)
        futex_wait(&latch->word, LATCH_HELD_WITH_SLEEPERS);
}

void latch_lock_slowly(struct latch *latch)
{
    wait_for(latch);
    latch->contended = true;
}

void latch_yield(struct latch *latch)
{
    const bool sleepers = atomic_load(&latch->word) == LATCH_HELD_WITH_SLEEPERS;
    latch_unlock(latch);
    if (sleepers)
        nap();
    for (unsigned spin = 0; spin < 16; spin++)
        relax();
    latch_lock(latch);
}
