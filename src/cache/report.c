#include "cache/report.h"

#include "cache/registry.h"
#include "cache/source.h"

/* A limit that is being lowered is shown as far as it has come. */
static uint64_t shown_limit(const struct quota *quota)
{
    const uint64_t limit = atomic_load(&quota->limit);
    return quota_is_exceeded(quota) ? max_u64(limit, atomic_load(&quota->granted)) : limit;
}

static void measure(const purgeable_cache *cache, uint64_t values[CACHE_STAT_COUNT])
{
    values[CACHE_STAT_COUNT_LIMIT] = shown_limit(&cache->stripes.quotas[QUOTA_COUNT]);
    values[CACHE_STAT_COST_LIMIT] = shown_limit(&cache->stripes.quotas[QUOTA_COST]);
    const struct measures measures = stripes_measure(&cache->stripes);
    values[CACHE_STAT_ENTRIES] = measures.live.entries;
    values[CACHE_STAT_BYTES] = measures.live.bytes;
    values[CACHE_STAT_MEMORY_BYTES] = measures.value_bytes;
    values[CACHE_STAT_INDEX_BYTES] = atomic_load(&cache->index.bytes);
    values[CACHE_STAT_COST] = measures.live.cost;
    values[CACHE_STAT_BUILDS] = measures.builds;
    pins_sum_scores(cache->domain.number, &values[CACHE_STAT_HITS], &values[CACHE_STAT_MISSES]);
    values[CACHE_STAT_HITS] -= cache->registration.hits_before;
    values[CACHE_STAT_MISSES] -= cache->registration.misses_before;
    for (size_t reason = 0; reason < REASON_COUNT; reason++)
        values[CACHE_STAT_EVICTIONS_COUNT_LIMIT + reason] = measures.evictions[reason];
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
    measure(cache, values);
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
    struct cache_report report = {.serial = cache->registration.serial, .name = cache->name};
    measure(cache, report.values);
    visitor->visit(&report, visitor->context);
}

void cache_report_each(void (*visit)(const struct cache_report *report, void *context),
                       void *context)
{
    /* Until the source is registered there is no cache, and no fork handler for the registry's
     * lock. */
    if (source_is_registered(&cache_source))
        registry_each(VISIT_OPEN, report_cache, &(struct visitor){visit, context});
}
