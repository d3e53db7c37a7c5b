#include "os/latch.h"

#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "os/clock.h"

#define SPINS 1000
/* A sleep and not a yield, which would not let a thread of lower priority run. */
#define SHORT_NAP (20 * MICROSECOND)

static void relax(void)
{
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("isb");
#endif
}

/* The libc wrapper is a cancellation point. */
void nap(uint64_t nanoseconds)
{
    const int saved = errno;
    const struct timespec length = clock_timespec(nanoseconds);
    syscall(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, &length, NULL);
    errno = saved;
}

void back_off(unsigned attempt)
{
    if (attempt < SPINS)
        relax();
    else
        nap(SHORT_NAP);
}

void latch_lock_slowly(struct latch *latch)
{
    for (unsigned spin = 0; spin < SPINS; spin++) {
        relax();
        if (latch_try_lock(latch))
            return;
    }
    while (atomic_exchange(&latch->word, LATCH_HELD_WITH_SLEEPERS) != LATCH_OPEN)
        futex_wait(&latch->word, LATCH_HELD_WITH_SLEEPERS);
}

bool latch_is_stuck(const struct latch *latch)
{
    for (unsigned spin = 0; spin < SPINS; spin++) {
        if (atomic_load(&latch->word) == LATCH_OPEN)
            return false;
        relax();
    }
    return true;
}

void latch_make_way(bool had_sleepers)
{
    if (had_sleepers)
        nap(SHORT_NAP);
    for (unsigned spin = 0; spin < 16; spin++)
        relax();
}
