#include "reclaim/gauge.h"

#include <stdio.h>
#include <sys/resource.h>

#include "base/log.h"
#include "base/patience.h"
#include "heap/heap.h"
#include "heap/span.h"
#include "os/clock.h"
#include "os/numbers.h"
#include "reclaim/source.h"

/* Memory counts as moving for this long after it last moved. */
#define MOVEMENT_LASTS (50 * MILLISECOND)
#define REST_CHECK (200 * MILLISECOND)

struct activity {
    uint64_t processor_time;
    uint64_t faults;
};

static struct activity checked; /* Always read before RSS is. */
static struct cgroup cgroup;
static const char *root = "";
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
    if (process_read_resident(&rss)) {
        if (setting_value(SETTING_RSS_SCOPE).number == RSS_ANONYMOUS) {
            rss.total -= rss.file;
            rss.file = 0;
        }
        return rss;
    }
    report_missing(&reported, "cannot read /proc/thread-self/statm: estimating RSS");
    struct heap_usage heap;
    (void)heap_measure(&heap);
    const struct census census = source_census();
    return (struct resident){.total = heap.active + heap.kept + span_kept_bytes() +
                                      census.locked_bytes + census.unlocked_bytes +
                                      census.offered_bytes};
}

static uint64_t nanoseconds_of(struct timeval time)
{
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_usec * MICROSECOND;
}

static bool read_activity(struct activity *activity)
{
    struct rusage usage;
    if (getrusage(RUSAGE_SELF, &usage) != 0)
        return false;
    activity->processor_time = nanoseconds_of(usage.ru_utime) + nanoseconds_of(usage.ru_stime);
    activity->faults = (uint64_t)usage.ru_minflt + (uint64_t)usage.ru_majflt;
    return true;
}

uint64_t gauge_faults(void)
{
    struct activity activity;
    return read_activity(&activity) ? activity.faults : 0;
}

/* A process that uses under a hundredth of a processor is taken to leave its memory alone. */
static void check_for_rest(uint64_t now)
{
    static uint64_t checked_at, last_busy;
    last_busy = max_u64(last_busy, view.last_movement);
    if (now - checked_at < REST_CHECK)
        return;
    const uint64_t used_then = checked.processor_time;
    if (!read_activity(&checked) || last_busy == 0 ||
        checked.processor_time - used_then > (now - checked_at) / 100)
        last_busy = now;
    checked_at = now;
    view.readings.resting = now - last_busy > saturating_add(patience_longest(now), SECOND / 2);
}

static void read_system(uint64_t now)
{
    static bool reported_cgroup, reported_machine;
    cgroup.root = root;
    const struct system_memory system = system_read(&cgroup);
    system_read_at = now;
    /* A program that is out of descriptors still has the limits that it had. */
    if (cgroup.starved && view.readings.system.limit != 0)
        return;
    view.readings.system = system;
    view.readings.rss_then = view.readings.rss;
    if (view.readings.system.cgroup.version == CGROUP_NONE)
        report_missing(&reported_cgroup,
                       "cannot find a memory cgroup: its limits are not followed");
    if (view.readings.system.machine.limit == UNLIMITED)
        report_missing(&reported_machine, "cannot read /proc/meminfo: free memory is not followed");
}

static bool differs(uint64_t a, uint64_t b)
{
    return max_u64(a, b) - min_u64(a, b) > POLICY_TRICKLE;
}

const struct view *gauge_read(uint64_t now, uint64_t incoming)
{
    const uint64_t rss = view.readings.rss.total;
    const uint64_t available = view.bounds.pool.available;

    check_for_rest(now);
    view.readings.rss = gauge_rss();
    if (system_read_at == 0 ||
        policy_system_is_stale(&view.bounds, &view.readings, incoming, now - system_read_at,
                               now - view.last_movement < MOVEMENT_LASTS))
        read_system(now);
    const struct preferences preferences = preferences_from_settings();
    view.bounds = policy_bounds(&preferences, &view.readings);
    patience_set_ample_room(policy_has_ample_room(&view.readings.system));

    if (differs(rss, view.readings.rss.total) ||
        policy_pool_is_draining(&view.bounds, view.readings.rss.total, available)) {
        view.last_movement = now;
        view.readings.resting = false;
    }
    return &view;
}

bool gauge_is_still(uint64_t now)
{
    struct activity activity;
    return view.readings.resting && system_read_at != 0 &&
           now - system_read_at < POLICY_RESTING_AGE && read_activity(&activity) &&
           activity.faults == checked.faults;
}

void gauge_expire(void)
{
    system_read_at = 0;
}

void gauge_set_root(const char *new_root)
{
    root = new_root;
    cgroup.version = CGROUP_NONE;
    gauge_expire();
}

bool gauge_pressure_file(char *path, size_t size)
{
    return cgroup.version == CGROUP_V2 && cgroup.directory[0] != '\0' &&
           (size_t)snprintf(path, size, "%s/memory.pressure", cgroup.directory) < size;
}
