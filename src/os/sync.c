#include "os/sync.h"

#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "os/clock.h"

static void futex(const _Atomic uint32_t *word, int operation, uint32_t value,
                  const struct timespec *timeout)
{
    const int saved = errno;
    syscall(SYS_futex, word, operation, value, timeout, NULL, 0);
    errno = saved;
}

void futex_wait(const _Atomic uint32_t *word, uint32_t expected)
{
    futex(word, FUTEX_WAIT_PRIVATE, expected, NULL);
}

void futex_wait_for(const _Atomic uint32_t *word, uint32_t expected, uint64_t nanoseconds)
{
    const struct timespec timeout = clock_timespec(nanoseconds);
    futex(word, FUTEX_WAIT_PRIVATE, expected, &timeout);
}

void futex_wake_all(const _Atomic uint32_t *word)
{
    futex(word, FUTEX_WAKE_PRIVATE, INT_MAX, NULL);
}

void futex_wake_one(const _Atomic uint32_t *word)
{
    futex(word, FUTEX_WAKE_PRIVATE, 1, NULL);
}

/* This compares, and then wakes and moves no waiter. */
bool futex_may_hold(const _Atomic uint32_t *word, uint32_t value)
{
    static uint32_t elsewhere;
    const int saved = errno;
    const bool may_hold =
        syscall(SYS_futex, word, FUTEX_CMP_REQUEUE_PRIVATE, 0, 0L, &elsewhere, value) >= 0 ||
        (errno != EAGAIN && errno != EFAULT);
    errno = saved;
    return may_hold;
}
