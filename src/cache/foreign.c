#include "cache/foreign.h"

#include <errno.h>

#include "base/counters.h"
#include "base/log.h"
#include "cache/store.h"
#include "heap/meta.h"
#include "os/clock.h"
#include "reclaim/callbacks.h"
#include "reclaim/reclaim.h"
#include "reclaim/stamp.h"
#include "region/table.h"

#define REFUSAL_LASTS SECOND

bool foreign_hold(struct foreign *foreign)
{
    uint64_t holds = atomic_load(&foreign->holds);
    while (holds > 0 && !atomic_compare_exchange_weak(&foreign->holds, &holds, holds + 1)) {
    }
    return holds > 0;
}

void foreign_drop(struct foreign *foreign)
{
    if (atomic_fetch_sub(&foreign->holds, 1) == 1 && foreign->type.destroy)
        foreign->type.destroy(foreign->object);
}

bool foreign_begin_access(struct foreign *foreign)
{
    return !foreign->type.begin_access || foreign->type.begin_access(foreign->object);
}

void foreign_end_access(struct foreign *foreign)
{
    if (foreign->type.end_access)
        foreign->type.end_access(foreign->object);
}

void foreign_wake(struct foreign *foreign)
{
    if (atomic_load(&foreign->rests_until))
        atomic_store(&foreign->rests_until, 0);
}

bool foreign_discard(struct foreign *foreign)
{
    atomic_store(&foreign->rests_until, stamp_advance() + REFUSAL_LASTS);
    foreign->type.discard_if_possible(foreign->object);
    const bool gone = foreign->type.is_discarded(foreign->object);
    if (gone) {
        atomic_store(&foreign->rests_until, NEVER);
        counter_add(COUNTER_DISCARDED_BYTES, foreign->size);
    } else {
        /* The reclaimer had counted on these bytes, and must find others. */
        reclaim_admit_resident(foreign->size);
    }
    return gone;
}

bool foreign_can_rebuild(const struct foreign *foreign)
{
    return foreign->is_region && table_recipe(foreign->object).rebuild;
}

bool foreign_is_spent(const struct foreign *foreign, enum aim aim)
{
    return (foreign->is_region ? aim != AIM_ADDRESSES : aim == AIM_MEMORY_BUT_OBJECTS) ||
           foreign->segment->notices > 0 || atomic_load(&foreign->rests_until) > stamp_coarse();
}

size_t foreign_bytes(const struct foreign *foreign)
{
    return foreign->size + sizeof(struct segment) + entry_size(segment_entry(foreign->segment, 0));
}

purgeable_object_type *purgeable_object_type_create(void (*destroy)(void *object))
{
    purgeable_object_type *const type = meta_alloc(sizeof *type);
    if (type)
        type->destroy = destroy;
    else
        errno = ENOMEM;
    return type;
}

int purgeable_object_type_set_discardable(purgeable_object_type *type,
                                          bool (*begin_access)(void *object),
                                          void (*end_access)(void *object),
                                          void (*discard_if_possible)(void *object),
                                          bool (*is_discarded)(void *object))
{
    if (!type || !begin_access || !end_access || !discard_if_possible || !is_discarded) {
        log_misuse(__func__, EINVAL, "the type or one of its four callbacks is NULL");
        return -1;
    }
    type->begin_access = begin_access;
    type->end_access = end_access;
    type->discard_if_possible = discard_if_possible;
    type->is_discarded = is_discarded;
    return 0;
}

void purgeable_object_type_destroy(purgeable_object_type *type)
{
    meta_free(type);
}

static int put_foreign(purgeable_cache *cache, const void *key, size_t key_size,
                       const struct foreign *foreign, uint64_t cost)
{
    callbacks_expect();
    const struct item item = {key, key_size, foreign, sizeof *foreign, cost, true};
    return store_put(cache, &item);
}

/* The key must not keep its old value, whatever made the put fail. */
static int refuse(purgeable_cache *cache, const void *key, size_t key_size, const char *call,
                  const char *problem)
{
    (void)purgeable_cache_remove(cache, key, key_size);
    log_misuse(call, EINVAL, "%s", problem);
    return -1;
}

int purgeable_cache_put_object(purgeable_cache *cache, const void *key, size_t key_size,
                               void *object, size_t size, const purgeable_object_type *type,
                               uint64_t cost)
{
    if (!cache_check(cache, key, key_size, __func__))
        return -1;
    if (!type)
        return refuse(cache, key, key_size, __func__, "the type is NULL");
    const struct foreign foreign = {.object = object, .size = size, .type = *type, .holds = 1};
    return put_foreign(cache, key, key_size, &foreign, cost);
}

static void destroy_region(void *region)
{
    purgeable_region_destroy(region);
}

static bool lock_region(void *region)
{
    return purgeable_region_lock(region);
}

static void unlock_region(void *region)
{
    purgeable_region_unlock(region);
}

int purgeable_cache_put_region(purgeable_cache *cache, const void *key, size_t key_size,
                               purgeable_region *region, uint64_t cost)
{
    if (!cache_check(cache, key, key_size, __func__))
        return -1;
    if (!region || word_locks(atomic_load(&region->word)) == 0)
        return refuse(cache, key, key_size, __func__, "the region is NULL, or is not locked");
    /* The reclaimer reaches a region by itself, so the cache never asks it to discard. */
    const struct foreign foreign = {.object = region,
                                    .size = purgeable_region_size(region),
                                    .is_region = true,
                                    .type = {.destroy = destroy_region,
                                             .begin_access = lock_region,
                                             .end_access = unlock_region},
                                    .holds = 1};
    return put_foreign(cache, key, key_size, &foreign, cost);
}
