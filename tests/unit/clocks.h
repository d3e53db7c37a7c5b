/* The unit tests have a clock_gettime of their own, so that none has to sleep for a lifetime. */
#ifndef UNIT_CLOCKS_H
#define UNIT_CLOCKS_H

#include "os/clock.h"

#define HOUR (3600 * SECOND)

/* As if the machine had been suspended: CLOCK_MONOTONIC does not move. */
void suspend_for(uint64_t nanoseconds);

void set_wall_clock_back(uint64_t nanoseconds);

/* Time passes within one tick of the coarse wall clock, which stands still from now on. */
void pass_within_a_tick(uint64_t nanoseconds);

/* How often CLOCK_BOOTTIME and CLOCK_REALTIME_COARSE have been read. */
uint64_t expiry_clock_readings(void);

#endif
