#include "unit/clocks.h"

#include <dlfcn.h>
#include <stdatomic.h>

typedef int clock_function(clockid_t clock, struct timespec *time);

static _Atomic uint64_t boot_offset, wall_offset, stopped_wall, readings;

/* Relaxed, here and below: the clock must not order what the library fails to. */
static uint64_t peek(const _Atomic uint64_t *value)
{
    return atomic_load_explicit(value, memory_order_relaxed);
}

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): libc's are reserved. */
int clock_gettime(clockid_t clock, struct timespec *time)
{
    static clock_function *_Atomic found;
    clock_function *real = atomic_load_explicit(&found, memory_order_relaxed);
    if (!real) {
        real = (clock_function *)dlsym(RTLD_NEXT, "clock_gettime");
        atomic_store_explicit(&found, real, memory_order_relaxed);
    }
    const int result = real(clock, time);
    if (result != 0 || (clock != CLOCK_BOOTTIME && clock != CLOCK_REALTIME_COARSE))
        return result;
    atomic_fetch_add_explicit(&readings, 1, memory_order_relaxed);
    const uint64_t now = (uint64_t)time->tv_sec * SECOND + (uint64_t)time->tv_nsec;
    *time = clock_timespec(clock == CLOCK_BOOTTIME ? now + peek(&boot_offset)
                           : peek(&stopped_wall)   ? peek(&stopped_wall)
                                                   : now + peek(&wall_offset));
    return 0;
}

void suspend_for(uint64_t nanoseconds)
{
    boot_offset += nanoseconds;
    wall_offset += nanoseconds;
}

void set_wall_clock_back(uint64_t nanoseconds)
{
    wall_offset -= nanoseconds;
}

void pass_within_a_tick(uint64_t nanoseconds)
{
    stopped_wall = clock_read(CLOCK_REALTIME_COARSE);
    boot_offset += nanoseconds;
}

uint64_t expiry_clock_readings(void)
{
    return readings;
}
