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
    [COUNTED(HEAP_PURGED_BYTES)] = {"heap_purged_bytes", "Freed pages that reclaim returned"},
    [COUNTED(TAKE_BACKS)] = {"take_backs", "Offers taken back whole"},
    [COUNTED(REBUILDS)] = {"rebuilds", "Regions rebuilt"},
    [COUNTED(FAILED_LOCKS)] = {"failed_locks", "Locks that found the content gone"},
    [COUNTED(MISUSES)] = {"misuses", "Mistaken calls and bad settings"},
};

const struct statistic_info *statistic_info(enum statistic statistic)
{
    return &table[statistic];
}

bool statistic_find(const char *name, enum statistic *statistic)
{
    for (*statistic = 0; *statistic < STAT_COUNT; ++*statistic) {
        if (strcmp(name, table[*statistic].name) == 0)
            return true;
    }
    return false;
}
