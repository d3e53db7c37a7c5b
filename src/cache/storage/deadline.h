/* When an entry expires, on the clock that counts suspended time. 0 stands for no deadline. */
#ifndef CACHE_STORAGE_DEADLINE_H
#define CACHE_STORAGE_DEADLINE_H

#include "cache/epoch/pins.h"
#include "os/clock.h"
#include "os/numbers.h"

/* A coarse clock stands still for a tick, and for far less than this if the tick is late. */
#define LONGEST_TICK (100 * MILLISECOND)

static inline uint64_t deadline_in(uint64_t nanoseconds)
{
    return nanoseconds ? saturating_add(clock_with_suspend(), nanoseconds) : 0;
}

static inline bool deadline_has_passed(uint64_t deadline)
{
    return deadline != 0 && deadline <= clock_with_suspend();
}

/*
 * A precise reading would double the time of a hit, and the kernel has no coarse form of that
 * clock. But while the coarse wall clock shows what it did at this thread's last reading, less than
 * a tick has passed, and no suspend. Setting the wall clock only costs a reading. So this gives the
 * same answer as deadline_has_passed.
 */
static inline bool deadline_has_passed_for(struct reader *reader, uint64_t deadline)
{
    if (deadline == 0)
        return false;
    const uint64_t tick = clock_read(CLOCK_REALTIME_COARSE);
    if (__builtin_expect(tick == reader->tick && deadline > reader->tick_ends_by, 1))
        return false;
    const uint64_t now = clock_with_suspend();
    reader->tick_ends_by = now + LONGEST_TICK;
    reader->tick = tick;
    return deadline <= now;
}

#endif
