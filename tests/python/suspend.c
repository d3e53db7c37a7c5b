/* Preloaded, this moves the clocks as a suspend of the machine would, so that no test sleeps. */
#include <stdatomic.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static atomic_long suspended;

void suspend(long seconds)
{
    atomic_fetch_add(&suspended, seconds);
}

int clock_gettime(clockid_t clock, struct timespec *now)
{
    const int status = (int)syscall(SYS_clock_gettime, clock, now);
    if (clock == CLOCK_BOOTTIME || clock == CLOCK_REALTIME_COARSE)
        now->tv_sec += atomic_load(&suspended);
    return status;
}
