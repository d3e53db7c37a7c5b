#include "cache/report.h"

#include <errno.h>

#include "cache/list.h"
#include "cache/source.h"

/* Under the latch. */
static void measure(const purgeable_cache *cache, uint64_t values[CACHE_STAT_COUNT])
{
    values[CACHE_STAT_ENTRIES] = cache->live.entries;
    values[CACHE_STAT_BYTES] = cache->live.bytes;
    values[CACHE_STAT_MEMORY_BYTES] = cache->queued_bytes;
    values[CACHE_STAT_INDEX_BYTES] = cache->index.bytes;
    values[CACHE_STAT_COST] = cache->live.cost;
    values[CACHE_STAT_COUNT_LIMIT] = cache->count_limit;
    values[CACHE_STAT_COST_LIMIT] = cache->cost_limit;
    values[CACHE_STAT_BUILDS] = cache->builds_done;
    pins_sum_scores(cache->number, &values[CACHE_STAT_HITS], &values[CACHE_STAT_MISSES]);
    values[CACHE_STAT_HITS] -= cache->hits_before;
    values[CACHE_STAT_MISSES] -= cache->misses_before;
    for (size_t reason = 0; reason < REASON_COUNT; reason++)
        values[CACHE_STAT_EVICTIONS_COUNT_LIMIT + reason] = cache->evictions[reason];
}

int purgeable_cache_stat(const purgeable_cache *cache, const char *name, uint64_t *value)
{
    enum cache_statistic statistic;
    if (!cache_check(cache, NULL, 0, __func__))
        return -1;
    if (!name || !value || !cache_statistic_find(name, &statistic)) {
        errno = EINVAL;
        return -1;
    }
    uint64_t values[CACHE_STAT_COUNT];
    /* Only the latch is written. */
    cache_lock((purgeable_cache *)cache);
    measure(cache, values);
    cache_unlock_quietly((purgeable_cache *)cache);
    *value = values[statistic];
    return 0;
}

const char *purgeable_cache_stat_name(size_t index)
{
    return index < CACHE_STAT_COUNT ? cache_statistic_info((enum cache_statistic)index)->name
                                    : NULL;
}

struct visitor {
    void (*visit)(const struct cache_report *report, void *context);
    void *context;
};

static void report_cache(purgeable_cache *cache, void *context)
{
    const struct visitor *const visitor = context;
    if (cache->closed)
        return;
    struct cache_report report = {.serial = cache->serial, .name = cache->name};
    measure(cache, report.values);
    visitor->visit(&report, visitor->context);
}

void cache_report_each(void (*visit)(const struct cache_report *report, void *context),
                       void *context)
{
    /* Until the source is registered there is no cache, and no fork handler for the list's lock. */
    if (source_is_registered(&cache_source))
        list_each(report_cache, &(struct visitor){visit, context});
}
