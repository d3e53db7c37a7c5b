/*
 * The reclaimer's view of memory: the latest readings, and the bounds that follow from them. All
 * of it is under the reclaim lock. errno is not kept.
 */
#ifndef RECLAIM_GAUGE_H
#define RECLAIM_GAUGE_H

#include "reclaim/policy.h"

struct view {
    struct readings readings;
    struct bounds bounds;
    uint64_t last_movement; /* When RSS or the pool last changed by more than a trickle. */
};

/* RSS as `rss_scope` has it, or without /proc an estimate from what the library and jemalloc hold.
 */
struct resident gauge_rss(void);

/* The page faults that the process has had. */
uint64_t gauge_faults(void);

/* Reads RSS, and the system if that reading is stale. */
const struct view *gauge_read(uint64_t now, uint64_t incoming);

/*
 * Whether the latest view still stands, as it does for a while in a resting process that has
 * had no page fault. Asking costs much less than reading RSS.
 */
bool gauge_is_still(uint64_t now);

/* Makes the next gauge_read read the system. */
void gauge_expire(void);

/* For tests, before the threads start: reads the system, though not RSS, under `root`. */
void gauge_set_root(const char *root);

/* Writes the path of the cgroup's PSI file, if the process is in a v2 group. */
bool gauge_pressure_file(char *path, size_t size);

#endif
