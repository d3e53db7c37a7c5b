#include "os/sync.h"

#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

static void futex(const _Atomic uint32_t *word, int operation, uint32_t value)
{
    const int saved = errno;
    syscall(SYS_futex, word, operation, value, NULL, NULL, 0);
    errno = saved;
}

void futex_wait(const _Atomic uint32_t *word, uint32_t expected)
{
    futex(word, FUTEX_WAIT_PRIVATE, expected);
}

void futex_wake_all(const _Atomic uint32_t *word)
{
    futex(word, FUTEX_WAKE_PRIVATE, INT_MAX);
}
