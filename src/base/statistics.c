#include "base/statistics.h"

#include <string.h>

#define COUNTED(name) (STAT_FIRST_COUNTER + COUNTER_##name)

static const struct statistic_info table[STAT_COUNT] = {
    [STAT_RSS_BYTES] = {"rss_bytes", "Resident memory of the process"},
    [STAT_RSS_THRESHOLD] = {"rss_threshold", "The rss_threshold setting, in bytes"},
    [STAT_RSS_TARGET] = {"rss_target", "Where reclaim for rss_threshold stops"},
    [STAT_SYSTEM_THRESHOLD] = {"system_threshold", "The RSS that the system has room for"},
    [STAT_THRESHOLD_SOURCE] = {"threshold_source",
                               "0 none, 1 setting, 2 memory limit, 3 cgroup, 4 machine"},
    [STAT_MEMORY_LIMIT] = {"memory_limit", "The lowest cgroup limit, or the machine's memory"},
    [STAT_AVAILABLE_BYTES] = {"available_bytes", "What the cgroup or the machine has left"},
    [STAT_LOCKED_BYTES] = {"locked_bytes", "Purgeable memory that is locked"},
    [STAT_UNLOCKED_BYTES] = {"unlocked_bytes", "Purgeable memory that is unlocked, not offered"},
    [STAT_OFFERED_BYTES] = {"offered_bytes", "Purgeable memory that the kernel may drop"},
    [STAT_REGIONS] = {"regions", "Live regions, in any state"},
    [STAT_HEAP_ALLOCATED_BYTES] = {"heap_allocated_bytes", "Live memory in jemalloc's heap"},
    [STAT_HEAP_KEPT_BYTES] = {"heap_kept_bytes", "Freed pages that are kept for reuse"},
    [STAT_BACKGROUND_THREAD] = {"background_thread", "1 while the background thread runs"},
    [COUNTED(RECLAIMS_THRESHOLD)] = {"reclaims_threshold", "Reclaims because of rss_threshold"},
    [COUNTED(RECLAIMS_SYSTEM)] = {"reclaims_system", "Reclaims because the system was short"},
    [COUNTED(RECLAIMS_EVENT)] = {"reclaims_event", "Pressure events from PSI or systemd"},
    [COUNTED(RECLAIMS_FAILURE)] = {"reclaims_failure", "Reclaims after a refused allocation"},
    [COUNTED(RECLAIMS_REQUEST)] = {"reclaims_request", "Reclaims on request"},
    [COUNTED(DISCARDS)] = {"discards", "Times that a region lost its content"},
    [COUNTED(DISCARDED_BYTES)] = {"discarded_bytes", "Purgeable memory dropped so far"},
    [COUNTED(KERNEL_DISCARDS)] = {"kernel_discards", "Offers found to have lost a page"},
    [COUNTED(HEAP_PURGED_BYTES)] = {"heap_purged_bytes",
                                    "Freed pages that were kept and have gone back"},
    [COUNTED(TAKE_BACKS)] = {"take_backs", "Offers taken back whole"},
    [COUNTED(REBUILDS)] = {"rebuilds", "Regions rebuilt"},
    [COUNTED(FAILED_LOCKS)] = {"failed_locks", "Locks that found the content gone"},
    [COUNTED(MISUSES)] = {"misuses", "Mistaken calls and bad settings"},
    [COUNTED(DECOMPRESSIONS_SAVED)] = {"decompressions_saved",
                                       "Decompressions that the cache answered"},
    [COUNTED(DECOMPRESSION_SAVED_NS)] = {"decompression_saved_ns", "The time that this saved"},
    [COUNTED(HEAP_REUSED_BYTES)] = {"heap_reused_bytes", "Kept pages that large blocks used again"},
};

static const struct statistic_info cache_table[CACHE_STAT_COUNT] = {
    [CACHE_STAT_ENTRIES] = {"entries", "Entries in the cache"},
    [CACHE_STAT_BYTES] = {"bytes", "The size of their keys and values"},
    [CACHE_STAT_MEMORY_BYTES] = {"memory_bytes", "The purgeable memory that holds them"},
    [CACHE_STAT_INDEX_BYTES] = {"index_bytes", "The index, which is not purgeable"},
    [CACHE_STAT_COST] = {"cost", "The total cost of the entries"},
    [CACHE_STAT_COUNT_LIMIT] = {"count_limit", "The count limit, or 0"},
    [CACHE_STAT_COST_LIMIT] = {"cost_limit", "The cost limit, or 0"},
    [CACHE_STAT_HITS] = {"hits", "Gets that found a value"},
    [CACHE_STAT_MISSES] = {"misses", "Gets that found none"},
    [CACHE_STAT_BUILDS] = {"builds", "Builders that succeeded"},
    [CACHE_STAT_EVICTIONS_COUNT_LIMIT] = {"evictions_count_limit", "Evicted for the count limit"},
    [CACHE_STAT_EVICTIONS_COST_LIMIT] = {"evictions_cost_limit", "Evicted for the cost limit"},
    [CACHE_STAT_EVICTIONS_PRESSURE] = {"evictions_pressure", "Evicted by the reclaimer"},
    [CACHE_STAT_EVICTIONS_DISCARDED] = {"evictions_discarded", "Found with their content gone"},
    [CACHE_STAT_EVICTIONS_REMOVED] = {"evictions_removed", "Removed by key"},
    [CACHE_STAT_EVICTIONS_REPLACED] = {"evictions_replaced", "Replaced by a put"},
    [CACHE_STAT_EVICTIONS_CLEARED] = {"evictions_cleared", "Removed by a clear"},
    [CACHE_STAT_EVICTIONS_EXPIRED] = {"evictions_expired", "Removed at the end of their lifetime"},
};

static size_t place_in(const struct statistic_info *infos, size_t count, const char *name)
{
    size_t index = 0;
    while (index < count && strcmp(name, infos[index].name) != 0)
        index++;
    return index;
}

const struct statistic_info *statistic_info(enum statistic statistic)
{
    return &table[statistic];
}

bool statistic_find(const char *name, enum statistic *statistic)
{
    *statistic = (enum statistic)place_in(table, STAT_COUNT, name);
    return *statistic < STAT_COUNT;
}

const struct statistic_info *cache_statistic_info(enum cache_statistic statistic)
{
    return &cache_table[statistic];
}

bool cache_statistic_find(const char *name, enum cache_statistic *statistic)
{
    *statistic = (enum cache_statistic)place_in(cache_table, CACHE_STAT_COUNT, name);
    return *statistic < CACHE_STAT_COUNT;
}
