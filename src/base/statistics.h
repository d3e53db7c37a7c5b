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

/* What purgeable_cache_stat reports. Again the gauges come first. */
enum cache_statistic {
    CACHE_STAT_ENTRIES,
    CACHE_STAT_BYTES,
    CACHE_STAT_MEMORY_BYTES,
    CACHE_STAT_INDEX_BYTES,
    CACHE_STAT_COST,
    CACHE_STAT_COUNT_LIMIT,
    CACHE_STAT_COST_LIMIT,

    CACHE_STAT_HITS,
    CACHE_STAT_FIRST_COUNTER = CACHE_STAT_HITS,
    CACHE_STAT_MISSES,
    CACHE_STAT_BUILDS,
    /* These are in the order of purgeable_eviction. */
    CACHE_STAT_EVICTIONS_COUNT_LIMIT,
    CACHE_STAT_EVICTIONS_COST_LIMIT,
    CACHE_STAT_EVICTIONS_PRESSURE,
    CACHE_STAT_EVICTIONS_DISCARDED,
    CACHE_STAT_EVICTIONS_REMOVED,
    CACHE_STAT_EVICTIONS_REPLACED,
    CACHE_STAT_EVICTIONS_CLEARED,
    CACHE_STAT_EVICTIONS_EXPIRED,
    CACHE_STAT_COUNT
};

struct statistic_info {
    const char *name;
    const char *meaning;
};

const struct statistic_info *statistic_info(enum statistic statistic);
bool statistic_find(const char *name, enum statistic *statistic);

const struct statistic_info *cache_statistic_info(enum cache_statistic statistic);
bool cache_statistic_find(const char *name, enum cache_statistic *statistic);

#endif
