/* The names and meanings of what purgeable_stat reports. The command shares this table. */
#ifndef BASE_STATISTICS_H
#define BASE_STATISTICS_H

#include <stdbool.h>

#include "base/counters.h"

/* Gauges come first, in groups that one measurement fills. Then comes each `enum counter`. */
enum statistic {
    STAT_RSS_BYTES,
    STAT_RSS_THRESHOLD,
    STAT_RSS_TARGET,
    STAT_SYSTEM_THRESHOLD,
    STAT_THRESHOLD_SOURCE,
    STAT_MEMORY_LIMIT,
    STAT_AVAILABLE_BYTES,

    STAT_LOCKED_BYTES,
    STAT_UNLOCKED_BYTES,
    STAT_OFFERED_BYTES,
    STAT_REGIONS,

    STAT_HEAP_ALLOCATED_BYTES,
    STAT_HEAP_KEPT_BYTES,

    STAT_BACKGROUND_THREAD,

    STAT_FIRST_COUNTER,
    STAT_COUNT = STAT_FIRST_COUNTER + COUNTER_COUNT
};

struct statistic_info {
    const char *name;
    const char *meaning;
};

const struct statistic_info *statistic_info(enum statistic statistic);
bool statistic_find(const char *name, enum statistic *statistic);

#endif
