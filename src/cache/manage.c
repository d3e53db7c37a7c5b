/* The operations on a whole cache: create, clear, destroy, and its settings. */
#include <sys/random.h>

#include "cache/delivery.h"
#include "cache/eviction/evict.h"
#include "cache/eviction/upkeep.h"
#include "cache/registry.h"
#include "cache/source.h"
#include "heap/meta.h"
#include "os/clock.h"
#include "reclaim/callbacks.h"
#include "reclaim/stamp.h"
#include "region/source.h"

static uint64_t random_seed(const void *address)
{
    uint64_t seed;
    if (getrandom(&seed, sizeof seed, GRND_NONBLOCK) == (ssize_t)sizeof seed)
        return seed;
    return stamp_advance() ^ (uintptr_t)address << 16;
}

purgeable_cache *purgeable_cache_create(const char *name)
{
    const size_t length = name ? strnlen(name, PURGEABLE_CACHE_MAX_NAME + 1) : 0;
    if (length > PURGEABLE_CACHE_MAX_NAME) {
        log_misuse(__func__, ENAMETOOLONG, "a name has at most %d bytes", PURGEABLE_CACHE_MAX_NAME);
        return NULL;
    }
    /* Regions come first, so that a release finds those in a cache already discarded. */
    source_register(&region_source);
    source_register(&cache_source);
    (void)stamp_advance();

    purgeable_cache *const cache =
        meta_alloc_aligned(sizeof *cache + length + 1, _Alignof(purgeable_cache));
    if (cache) {
        memcpy(cache->name, name ? name : "", length);
        directory_init(&cache->directory);
        stripes_init(&cache->stripes, &cache->index, &cache->directory, &cache->domain,
                     random_seed(cache));
        if (registry_add(cache))
            return cache;
    }
    meta_free(cache);
    errno = ENOMEM;
    return NULL;
}

/* The index forgets every entry at one instant. They are then taken off the books at leisure. */
static void clear(purgeable_cache *cache, struct writer *writer)
{
    struct stripes *const stripes = &cache->stripes;
    atomic_fetch_add(&cache->history.clears_under_way, 1);
    stripes_lock_all(stripes);
    index_clear(&cache->index, &cache->domain, &stripes->first.retired_tables);
    for (unsigned i = 0; i < stripes_count(stripes); i++)
        queues_note_clear(&stripes->all[i]->storage);
    stripes_reset_policy(stripes);
    stripes_unlock_all(stripes);
    evict_stale(writer);
    writer_end(writer);
    atomic_fetch_sub(&cache->history.clears_under_way, 1);
    stripes_recall(stripes);
    (void)upkeep_collect(stripes, COLLECT_ALL);
}

void purgeable_cache_clear(purgeable_cache *cache)
{
    if (!cache_check(cache, NULL, 0, __func__))
        return;
    struct writer writer = {.stripes = &cache->stripes};
    clear(cache, &writer);
    delivery_finish(cache, &writer);
}

static void set_callback(purgeable_cache *cache, purgeable_eviction_callback *callback,
                         void *context)
{
    stripes_lock_all(&cache->stripes);
    cache->stripes.callback = callback;
    cache->stripes.callback_context = context;
    stripes_unlock_all(&cache->stripes);
}

/* An object's destructor may put something new. */
static void empty_for_good(purgeable_cache *cache)
{
    struct writer writer = {.stripes = &cache->stripes};
    struct measures left;
    do {
        clear(cache, &writer);
        delivery_run(cache);
        left = stripes_measure(&cache->stripes);
    } while (left.value_bytes + left.object_segments + left.notices > 0);
}

/* This also runs if a destructor throws, so that the other objects are destroyed all the same. */
static void abandon(purgeable_cache *const *doomed)
{
    purgeable_cache *const cache = *doomed;
    if (stripes_measure(&cache->stripes).notices > 0)
        empty_for_good(cache);
    inflight_reap(&cache->inflight, &cache->stripes.first.storage, REAP_ALL);
    (void)upkeep_collect(&cache->stripes, COLLECT_ALL);
    registry_abandon(cache);
}

static void destroy(purgeable_cache *cache)
{
    registry_close(cache);
    set_callback(cache, NULL, NULL);
    __attribute__((cleanup(abandon))) purgeable_cache *const doomed = cache;
    empty_for_good(doomed);
}

void purgeable_cache_destroy(purgeable_cache *cache)
{
    if (!cache)
        return;
    if (delivery_is_running(cache)) {
        log_misuse(__func__, EBUSY, "a cache cannot be destroyed from its own callback");
        return;
    }
    const int saved = errno;
    destroy(cache);
    errno = saved;
}

/* If a callback throws, the limit is met all the same, and the other callbacks come later. */
static void meet_limits_quietly(struct writer *writer)
{
    while (upkeep_limits(writer)) {
    }
}

static void set_limit(purgeable_cache *cache, enum quota_name name, uint64_t limit)
{
    __attribute__((cleanup(meet_limits_quietly))) struct writer writer = {.stripes =
                                                                              &cache->stripes};
    atomic_store(&cache->stripes.quotas[name].limit, limit);
    stripes_recall(&cache->stripes);
    writer_begin(&writer);
    writer.own->policy.is_bounded |= limit > 0;
    for (bool more = true; more;) {
        more = upkeep_limits(&writer);
        delivery_finish(cache, &writer);
    }
    upkeep_all(&writer, NEVER);
    delivery_finish(cache, &writer);
}

void purgeable_cache_set_count_limit(purgeable_cache *cache, size_t limit)
{
    if (cache_check(cache, NULL, 0, __func__))
        set_limit(cache, QUOTA_COUNT, limit);
}

void purgeable_cache_set_cost_limit(purgeable_cache *cache, uint64_t limit)
{
    if (cache_check(cache, NULL, 0, __func__))
        set_limit(cache, QUOTA_COST, limit);
}

void purgeable_cache_set_ttl(purgeable_cache *cache, uint64_t nanoseconds)
{
    if (cache_check(cache, NULL, 0, __func__))
        atomic_store(&cache->stripes.ttl, nanoseconds);
}

void purgeable_cache_expire(purgeable_cache *cache)
{
    if (!cache_check(cache, NULL, 0, __func__))
        return;
    struct writer writer = {.stripes = &cache->stripes};
    expiry_remove_all(&writer);
    delivery_finish(cache, &writer);
}

void purgeable_cache_set_evicts_discarded(purgeable_cache *cache, bool evicts)
{
    if (cache_check(cache, NULL, 0, __func__))
        atomic_store(&cache->stripes.keeps_discarded, !evicts);
}

void purgeable_cache_set_eviction_callback(purgeable_cache *cache,
                                           purgeable_eviction_callback *callback, void *context)
{
    if (!cache_check(cache, NULL, 0, __func__))
        return;
    if (callback)
        callbacks_expect();
    set_callback(cache, callback, context);
}

const char *purgeable_cache_name(const purgeable_cache *cache)
{
    return cache_check(cache, NULL, 0, __func__) ? cache->name : NULL;
}

size_t purgeable_cache_count(const purgeable_cache *cache)
{
    return cache_check(cache, NULL, 0, __func__) ? stripes_entries(&cache->stripes) : 0;
}
