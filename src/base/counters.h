/* Process-wide totals that only grow. Any thread may add to them. */
#ifndef BASE_COUNTERS_H
#define BASE_COUNTERS_H

#include <stdint.h>

enum counter {
    /* The first four are in the order of purgeable_pressure. */
    COUNTER_RECLAIMS_THRESHOLD,
    COUNTER_RECLAIMS_SYSTEM,
    COUNTER_RECLAIMS_EVENT,
    COUNTER_RECLAIMS_FAILURE,
    COUNTER_RECLAIMS_REQUEST,
    COUNTER_DISCARDS,
    COUNTER_DISCARDED_BYTES,
    COUNTER_KERNEL_DISCARDS,
    COUNTER_HEAP_PURGED_BYTES,
    COUNTER_TAKE_BACKS,
    COUNTER_REBUILDS,
    COUNTER_FAILED_LOCKS,
    COUNTER_MISUSES,
    COUNTER_DECOMPRESSIONS_SAVED,
    COUNTER_DECOMPRESSION_SAVED_NS,
    COUNTER_HEAP_REUSED_BYTES,
    COUNTER_COUNT
};

void counter_add(enum counter counter, uint64_t amount);
uint64_t counter_read(enum counter counter);

#endif
