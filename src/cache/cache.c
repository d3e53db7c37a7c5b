/* A cache's life, its settings, and the chores that follow a change. */
#include "cache/cache.h"

#include <errno.h>
#include <sys/random.h>

#include "base/log.h"
#include "cache/build.h"
#include "cache/directory.h"
#include "cache/evict.h"
#include "cache/list.h"
#include "cache/notice.h"
#include "cache/queue.h"
#include "cache/source.h"
#include "heap/meta.h"
#include "reclaim/callbacks.h"
#include "reclaim/reclaim.h"
#include "reclaim/stamp.h"
#include "region/source.h"

void cache_complain(const purgeable_cache *cache, const char *call)
{
    log_misuse(call, EINVAL,
               cache ? "the key is NULL, and its size is not 0" : "the cache is NULL");
}

/* Each chore is a small step, and is repeated by later calls until it is done. */
void cache_do_chores(purgeable_cache *cache)
{
    const int saved = errno;
    cache->has_chores = false;
    (void)directory_sweep(cache);
    (void)evict_compact(cache);
    if (index_is_oversized(&cache->index))
        index_shrink_one(&cache->index, &cache->garbage);
    notices_deliver(cache);
    if (directory_should_collect(cache))
        directory_collect(cache, false);

    const bool undelivered = notices_are_waiting(cache);
    cache->has_chores |= undelivered || index_is_oversized(&cache->index);
    const uint64_t unannounced = cache->unannounced;
    cache->unannounced = 0;
    cache_unlock_quietly(cache);
    /* Much of it may be copies, whose originals have gone since, so RSS alone is to decide. */
    if (unannounced > 0)
        reclaim_admit_resident(unannounced);
    errno = saved;
}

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
        cache->seed = random_seed(cache);
        policy_init(&cache->policy, &cache->mature);
        queue_init(&cache->queues[PROBATION]);
        queue_init(&cache->queues[MAIN]);
        TAILQ_INIT(&cache->sparse);
        TAILQ_INIT(&cache->retired);
        TAILQ_INIT(&cache->noticed);
        if (list_add(cache))
            return cache;
    }
    meta_free(cache);
    errno = ENOMEM;
    return NULL;
}

void purgeable_cache_destroy(purgeable_cache *cache)
{
    if (!cache)
        return;
    if (notices_are_being_delivered(cache)) {
        log_misuse(__func__, EBUSY, "a cache cannot be destroyed from its own callback");
        return;
    }
    const int saved = errno;
    list_close(cache);
    cache_lock(cache);
    cache->callback = NULL;
    /* An object's destructor may put something new. */
    do {
        evict_all(cache, PURGEABLE_EVICTED_CLEARED);
        notices_deliver(cache);
    } while (cache->queued_bytes > 0 || cache->live.entries > 0 || notices_are_waiting(cache));
    directory_collect(cache, true);
    cache_unlock_quietly(cache);
    list_abandon(cache);
    errno = saved;
}

static bool lock_if_given(purgeable_cache *cache, const char *call)
{
    if (!cache_check(cache, NULL, 0, call))
        return false;
    cache_lock(cache);
    return true;
}

void purgeable_cache_clear(purgeable_cache *cache)
{
    if (!lock_if_given(cache, __func__))
        return;
    builds_supersede_all(cache);
    evict_all(cache, PURGEABLE_EVICTED_CLEARED);
    policy_init(&cache->policy, &cache->mature);
    cache_unlock(cache);
}

static void apply_limits(purgeable_cache *cache)
{
    cache->policy.is_bounded |= cache->count_limit || cache->cost_limit;
    evict_for_limits(cache, 0, 0);
    for (unsigned shard = 0; shard < SHARD_COUNT && index_is_oversized(&cache->index); shard++)
        index_shrink_one(&cache->index, &cache->garbage);
    cache_do_chores(cache);
}

void purgeable_cache_set_count_limit(purgeable_cache *cache, size_t limit)
{
    if (!lock_if_given(cache, __func__))
        return;
    cache->count_limit = limit;
    apply_limits(cache);
}

void purgeable_cache_set_cost_limit(purgeable_cache *cache, uint64_t limit)
{
    if (!lock_if_given(cache, __func__))
        return;
    cache->cost_limit = limit;
    apply_limits(cache);
}

void purgeable_cache_set_evicts_discarded(purgeable_cache *cache, bool evicts)
{
    if (!lock_if_given(cache, __func__))
        return;
    cache->keeps_discarded = !evicts;
    cache_unlock(cache);
}

void purgeable_cache_set_eviction_callback(purgeable_cache *cache,
                                           purgeable_eviction_callback *callback, void *context)
{
    if (cache && callback)
        callbacks_expect();
    if (!lock_if_given(cache, __func__))
        return;
    cache->callback = callback;
    cache->callback_context = context;
    cache_unlock(cache);
}

const char *purgeable_cache_name(const purgeable_cache *cache)
{
    return cache_check(cache, NULL, 0, __func__) ? cache->name : NULL;
}

size_t purgeable_cache_count(const purgeable_cache *cache)
{
    return cache_check(cache, NULL, 0, __func__) ? atomic_load(&cache->published_count) : 0;
}
