#include "reclaim/gauge.h"

#include <stdio.h>

#include "base/log.h"
#include "heap/heap.h"
#include "heap/span.h"
#include "os/clock.h"
#include "os/numbers.h"
#include "reclaim/source.h"

#define TRICKLE (256 * KIB)
/* Memory counts as moving for this long after it last moved. */
#define MOVEMENT_LASTS (50 * MILLISECOND)

static struct cgroup cgroup;
static struct view view;
static uint64_t system_read_at; /* 0: the reading has expired. */

static void report_missing(bool *reported, const char *message)
{
    if (!*reported)
        log_line(LOG_INFO, "%s", message);
    *reported = true;
}

struct resident gauge_rss(void)
{
    static bool reported;
    struct resident rss;
    if (process_read_resident(&rss))
        return rss;
    report_missing(&reported, "cannot read /proc/thread-self/statm: estimating RSS");
    struct heap_usage heap;
    (void)heap_measure(&heap);
    const struct census census = source_census();
    return (struct resident){.total = heap.active + heap.kept + span_kept_bytes() +
                                      census.locked_bytes + census.unlocked_bytes +
                                      census.offered_bytes};
}

static void read_system(uint64_t now)
{
    static bool reported_cgroup, reported_machine;
    cgroup.root = "";
    view.readings.system = system_read(&cgroup);
    view.readings.rss_then = view.readings.rss;
    system_read_at = now;
    if (view.readings.system.cgroup.version == CGROUP_NONE)
        report_missing(&reported_cgroup,
                       "cannot find a memory cgroup: its limits are not followed");
    if (view.readings.system.machine.limit == UNLIMITED)
        report_missing(&reported_machine, "cannot read /proc/meminfo: free memory is not followed");
}

static bool differs(uint64_t a, uint64_t b)
{
    return max_u64(a, b) - min_u64(a, b) > TRICKLE;
}

const struct view *gauge_read(uint64_t now, uint64_t incoming)
{
    const uint64_t rss = view.readings.rss.total;
    const uint64_t available = view.bounds.pool.available;

    view.readings.rss = gauge_rss();
    if (system_read_at == 0 ||
        policy_system_is_stale(&view.bounds, &view.readings, incoming, now - system_read_at,
                               now - view.last_movement < MOVEMENT_LASTS))
        read_system(now);
    const struct preferences preferences = preferences_from_settings();
    view.bounds = policy_bounds(&preferences, &view.readings);

    /* A pool with room to spare may move as it likes. */
    const bool pool_is_near = view.bounds.pool.available < view.bounds.pool.limit / 2;
    if (differs(rss, view.readings.rss.total) ||
        (pool_is_near && differs(available, view.bounds.pool.available)))
        view.last_movement = now;
    return &view;
}

void gauge_expire(void)
{
    system_read_at = 0;
}

bool gauge_pressure_file(char *path, size_t size)
{
    return cgroup.version == CGROUP_V2 && cgroup.directory[0] != '\0' &&
           (size_t)snprintf(path, size, "%s/memory.pressure", cgroup.directory) < size;
}
