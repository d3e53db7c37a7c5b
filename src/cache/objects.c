/* Storing regions and objects. A region is an object whose callbacks are the library's. */
#include "cache/put.h"
#include "heap/meta.h"
#include "reclaim/callbacks.h"
#include "region/record.h"

#define CLASS_BUCKETS 64

struct known_class {
    struct object_class class;
    const struct known_class *next;
};

struct purgeable_object_type {
    const struct object_class *class;
};

static const struct known_class *_Atomic known_classes[CLASS_BUCKETS];

/* Objects outlive their type, and have no room for its callbacks. Fails with ENOMEM. */
static const struct object_class *intern(struct object_class class)
{
    const struct known_class *_Atomic *const bucket =
        &known_classes[((uintptr_t) class.destroy ^ (uintptr_t) class.begin_access) / 16 %
                       CLASS_BUCKETS];
    for (const struct known_class *known = atomic_load(bucket); known; known = known->next) {
        if (memcmp(&known->class, &class, sizeof class) == 0)
            return &known->class;
    }
    struct known_class *const added = meta_alloc(sizeof *added);
    if (!added) {
        errno = ENOMEM;
        return NULL;
    }
    *added = (struct known_class){class, atomic_load(bucket)};
    while (!atomic_compare_exchange_weak(bucket, &added->next, added)) {
    }
    return &added->class;
}

purgeable_object_type *purgeable_object_type_create(void (*destroy)(void *object))
{
    const struct object_class *const class = intern((struct object_class){.destroy = destroy});
    purgeable_object_type *const type = class ? meta_alloc(sizeof *type) : NULL;
    if (type)
        type->class = class;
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
    const struct object_class *const class = intern((struct object_class){
        type->class->destroy, begin_access, end_access, discard_if_possible, is_discarded});
    if (!class)
        return -1;
    type->class = class;
    return 0;
}

void purgeable_object_type_destroy(purgeable_object_type *type)
{
    meta_free(type);
}

static int put_object(purgeable_cache *cache, const void *key, size_t key_size, void *pointer,
                      size_t size, const struct object_class *class, uint64_t cost)
{
    if (size > PURGEABLE_CACHE_MAX_VALUE)
        return put_fail(cache, key, key_size, E2BIG);
    struct object object = {pointer, class, 1, (uint32_t)size, (uint16_t)(size >> 32), REST_NONE};
    atomic_init(&object.holds, object_is_region(&object) ? 2 : 1);
    callbacks_expect();
    if (!atomic_load(&cache->stripes.has_had_objects))
        atomic_store(&cache->stripes.has_had_objects, true);
    return put_item(cache,
                    &(const struct item){key, key_size, &object, OBJECT_BYTES, cost, true,
                                         put_usual_deadline(cache)},
                    (struct condition){IF_ANYTHING, NULL});
}

static int refuse(purgeable_cache *cache, const void *key, size_t key_size, const char *call,
                  const char *problem)
{
    log_misuse(call, EINVAL, "%s", problem);
    (void)purgeable_cache_remove(cache, key, key_size);
    errno = EINVAL;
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
    return put_object(cache, key, key_size, object, size, type->class, cost);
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
    static const struct object_class regions = {
        .destroy = destroy_region, .begin_access = lock_region, .end_access = unlock_region};
    if (!cache_check(cache, key, key_size, __func__))
        return -1;
    if (!region || word_locks(atomic_load(&region->word)) == 0)
        return refuse(cache, key, key_size, __func__, "the region is NULL, or is not locked");
    return put_object(cache, key, key_size, region, purgeable_region_size(region), &regions, cost);
}
