#include "control/control.h"

#include <errno.h>
#include <purgeable/control.h>
#include <string.h>

#include "base/environment.h"
#include "base/log.h"
#include "heap/heap.h"
#include "heap/span.h"
#include "reclaim/callbacks.h"
#include "reclaim/reclaim.h"
#include "reclaim/source.h"
#include "reclaim/thread.h"
#include "region/lock.h"

void control_settings_changed(void)
{
    lock_settings_changed();
    heap_settings_changed();
    reclaim_settings_changed();
    threads_settings_changed();
}

int purgeable_configure(const char *name, const char *value)
{
    enum setting setting;
    if (!name || !value) {
        log_misuse(__func__, EINVAL, "the %s is NULL", name ? "value" : "name");
        return -1;
    }
    if (!setting_find(name, &setting)) {
        environment_reject_name(name, strlen(name));
        return -1;
    }
    if (!environment_apply(setting, name, value))
        return -1;
    /* This is how a program that has redirected stderr says that it meant to. */
    if (setting == SETTING_LOG_FILE && setting_value(setting).form == FORM_WORD)
        log_remember_stderr();
    control_settings_changed();
    /* A program that sets a threshold wants it held, even if its memory is all of other kinds. */
    if (setting == SETTING_RSS_THRESHOLD && setting_is_on(setting))
        threads_ensure();
    return 0;
}

int purgeable_setting(const char *name, char *buffer, size_t size)
{
    enum setting setting;
    if (!name || !buffer || !setting_find(name, &setting)) {
        errno = EINVAL;
        return -1;
    }
    if ((size_t)setting_format(setting, buffer, size) >= size) {
        errno = ERANGE;
        return -1;
    }
    return 0;
}

const char *purgeable_setting_name(size_t index)
{
    return index < SETTING_COUNT ? setting_info((enum setting)index)->name : NULL;
}

static void measure_bounds(uint64_t values[STAT_COUNT])
{
    const struct view view = reclaim_view();
    const struct system_memory *const system = &view.readings.system;
    const bool by_system = setting_value(SETTING_RSS_THRESHOLD).form == FORM_AUTO &&
                           view.bounds.origin != ORIGIN_LIMIT;
    const struct bound bound = by_system ? view.bounds.system : view.bounds.own;
    values[STAT_RSS_BYTES] = view.readings.rss.total;
    values[STAT_RSS_THRESHOLD] = bound.threshold;
    values[STAT_RSS_TARGET] = bound.target;
    values[STAT_SYSTEM_THRESHOLD] = view.bounds.system.threshold;
    values[STAT_THRESHOLD_SOURCE] = view.bounds.origin;
    values[STAT_MEMORY_LIMIT] = system->limit;
    values[STAT_AVAILABLE_BYTES] =
        min_u64(system->machine.available, system->cgroup.tightest.available);
}

static void measure_census(uint64_t values[STAT_COUNT])
{
    const struct census census = source_census();
    values[STAT_LOCKED_BYTES] = census.locked_bytes;
    values[STAT_UNLOCKED_BYTES] = census.unlocked_bytes;
    values[STAT_OFFERED_BYTES] = census.offered_bytes;
    values[STAT_REGIONS] = census.regions;
}

static void measure_heap(uint64_t values[STAT_COUNT])
{
    struct heap_usage usage;
    (void)heap_measure(&usage);
    values[STAT_HEAP_ALLOCATED_BYTES] = usage.allocated;
    values[STAT_HEAP_KEPT_BYTES] = usage.kept + span_kept_bytes();
}

static void measure_counters(uint64_t values[STAT_COUNT])
{
    values[STAT_BACKGROUND_THREAD] = threads_are_watching();
    for (enum counter counter = 0; counter < COUNTER_COUNT; counter++)
        values[STAT_FIRST_COUNTER + counter] = counter_read(counter);
    values[STAT_FIRST_COUNTER + COUNTER_HEAP_PURGED_BYTES] += heap_returned();
    values[STAT_FIRST_COUNTER + COUNTER_HEAP_REUSED_BYTES] += heap_reused();
}

void control_measure(uint64_t values[STAT_COUNT])
{
    measure_bounds(values);
    measure_census(values);
    measure_heap(values);
    measure_counters(values);
}

int purgeable_stat(const char *name, uint64_t *value)
{
    enum statistic statistic;
    if (!name || !value || !statistic_find(name, &statistic)) {
        errno = EINVAL;
        return -1;
    }
    uint64_t values[STAT_COUNT];
    if (statistic < STAT_LOCKED_BYTES)
        measure_bounds(values);
    else if (statistic < STAT_HEAP_ALLOCATED_BYTES)
        measure_census(values);
    else if (statistic < STAT_BACKGROUND_THREAD)
        measure_heap(values);
    else
        measure_counters(values);
    *value = values[statistic];
    return 0;
}

const char *purgeable_stat_name(size_t index)
{
    return index < STAT_COUNT ? statistic_info((enum statistic)index)->name : NULL;
}

size_t purgeable_reclaim(size_t bytes)
{
    const size_t freed = reclaim_now(bytes);
    /* In a forked child, nothing may have started the thread that is to run them. */
    if (callbacks_are_waiting())
        threads_ensure();
    callbacks_complete();
    reclaim_after_delivery();
    return freed;
}

size_t purgeable_offer(void)
{
    return reclaim_offer_all();
}

const char *purgeable_version(void)
{
    return PACKAGE_VERSION;
}
