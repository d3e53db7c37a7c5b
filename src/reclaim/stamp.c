#include "reclaim/stamp.h"

#include "os/clock.h"

/* Every unlock reads the tick, so it is not written more often than this. */
#define TICK_RESOLUTION (20 * MICROSECOND)

_Alignas(64) _Atomic uint64_t stamp_tick;
THREAD_LOCAL uint64_t stamp_previous;

uint64_t stamp_advance(void)
{
    const uint64_t now = clock_now();
    uint64_t tick = stamp_coarse();
    while (now > tick + TICK_RESOLUTION && !atomic_compare_exchange_weak(&stamp_tick, &tick, now)) {
    }
    return now;
}
