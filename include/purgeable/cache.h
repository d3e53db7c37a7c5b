/*
 * A key-value cache that keeps all it is given while there is room, and gives memory back, cold
 * entries first, when there is not. A get returns the latest put for the key, or a miss.
 *
 * Keys are any bytes. A pointer may be NULL where its size is 0. A NULL cache or ref gets one line
 * in the log and EINVAL.
 *
 * A cache's callbacks, and those of its objects, run under no lock of the library, perhaps on
 * several threads at once: in a call on that cache, or on the library's own thread. Only while
 * there is no such thread do they also run in other calls that allocate or reclaim. They may use
 * the cache, but not destroy it.
 *
 * A callback may throw or end its thread, unless that is the library's. The cache stays in order,
 * and the other callbacks run later. A put that was not failing has then stored its object. Only a
 * builder may leave by longjmp.
 */
#ifndef PURGEABLE_CACHE_H
#define PURGEABLE_CACHE_H

#include <purgeable/region.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct purgeable_cache purgeable_cache;

/* A hold on one value. It may be moved by copying, and is released once, by any thread. */
typedef struct purgeable_ref {
    const void *data;
    size_t size;
    void *opaque[2];
} purgeable_ref;

#define PURGEABLE_CACHE_MAX_NAME 255
#define PURGEABLE_CACHE_MAX_KEY ((size_t)1 << 20)
#define PURGEABLE_CACHE_MAX_VALUE ((size_t)1 << 40)

/*
 * Returns an empty cache with no limits. The name, which is copied and may be NULL, labels its
 * counters. Fails with ENAMETOOLONG or ENOMEM.
 */
PURGEABLE_API purgeable_cache *purgeable_cache_create(const char *name);

/*
 * Frees the cache and what it owns, without calling the eviction callback. No other call on it may
 * be under way, but refs stay valid until they are released. NULL is fine.
 */
PURGEABLE_API void purgeable_cache_destroy(purgeable_cache *cache);

/* The name, which lasts as long as the cache; "" if it was NULL. */
PURGEABLE_API const char *purgeable_cache_name(const purgeable_cache *cache);

/*
 * Stores copies of the key and the value. `cost` is the entry's weight for the cost limit, and
 * nothing else. Fails with E2BIG if the key, the value or the cost is over its limit, EOVERFLOW if
 * the total cost would pass 2^64, ENOSPC at 8,388,607 segments (each is 64 KiB or more of entries,
 * or one over 8 pages), or ENOMEM. After a failure the key has no value.
 */
PURGEABLE_API int purgeable_cache_put(purgeable_cache *cache, const void *key, size_t key_size,
                                      const void *value, size_t value_size, uint64_t cost);

/*
 * Finds the value, with no copy. A stored value's `ref->data` is aligned to 8 bytes, and stays
 * valid and unchanged until release, whatever happens to the key. A thread may hold any number of
 * refs. A miss empties `ref` and sets ENOENT, or ENODATA if the entry is there but its content is
 * not (see purgeable_cache_set_evicts_discarded), or ENOMEM.
 */
PURGEABLE_API bool purgeable_cache_get(purgeable_cache *cache, const void *key, size_t key_size,
                                       purgeable_ref *ref);

/*
 * As a get of each key, but faster in a large cache, since the keys' waits for memory overlap. A
 * miss is an empty ref, whose `data` is NULL. Returns the hits; or 0 with EINVAL if an array is
 * NULL.
 */
PURGEABLE_API size_t purgeable_cache_get_many(purgeable_cache *cache, size_t count,
                                              const void *const keys[], const size_t key_sizes[],
                                              purgeable_ref refs[]);

/* Lets go of the value, and empties `ref`. NULL and an empty ref are fine. */
PURGEABLE_API void purgeable_cache_release(purgeable_ref *ref);

/* Returns false, with ENOENT, if the key had no entry. */
PURGEABLE_API bool purgeable_cache_remove(purgeable_cache *cache, const void *key, size_t key_size);

PURGEABLE_API void purgeable_cache_clear(purgeable_cache *cache);

/* The number of entries. Those that the kernel has dropped count until that is noticed, and
 * so do those that have expired. */
PURGEABLE_API size_t purgeable_cache_count(const purgeable_cache *cache);

/* 0 is no limit. The limits are exact: when this or a put returns, the cache is within them. */
PURGEABLE_API void purgeable_cache_set_count_limit(purgeable_cache *cache, size_t limit);
PURGEABLE_API void purgeable_cache_set_cost_limit(purgeable_cache *cache, uint64_t limit);

/*
 * Calls `visit` on each entry, in no order, until it returns false. A key that has a value
 * throughout is seen once, and any other once at most. `value` is what a get would give, and both
 * pointers last until `visit` returns. It runs under no lock, and may use the cache. This is no use
 * of an entry, and rebuilds no region. Fails with EINVAL if `visit` is NULL, or ENOMEM.
 */
PURGEABLE_API int purgeable_cache_each(purgeable_cache *cache,
                                       bool (*visit)(const void *key, size_t key_size,
                                                     const void *value, size_t value_size,
                                                     void *context),
                                       void *context);

/* Expiry */

/*
 * Gives every later put, add and build a lifetime, from the call or from the builder's return. Here
 * and below, 0 is for ever. Time spent suspended counts. An entry that has expired is never found,
 * and the library's thread removes it within about two seconds, unless a fork shares its pages.
 */
PURGEABLE_API void purgeable_cache_set_ttl(purgeable_cache *cache, uint64_t nanoseconds);

/* A put with a lifetime of its own. */
PURGEABLE_API int purgeable_cache_put_for(purgeable_cache *cache, const void *key, size_t key_size,
                                          const void *value, size_t value_size, uint64_t cost,
                                          uint64_t nanoseconds);

/* Removes what has expired now, so that it is no longer counted. */
PURGEABLE_API void purgeable_cache_expire(purgeable_cache *cache);

/* Atomic updates. They fail as a put does, but a failure leaves the key as it was. */

/* A put that fails with EEXIST if the key has an entry that has not expired. */
PURGEABLE_API int purgeable_cache_add(purgeable_cache *cache, const void *key, size_t key_size,
                                      const void *value, size_t value_size, uint64_t cost);
PURGEABLE_API int purgeable_cache_add_for(purgeable_cache *cache, const void *key, size_t key_size,
                                          const void *value, size_t value_size, uint64_t cost,
                                          uint64_t nanoseconds);

/*
 * A put that goes ahead only if the key still has the value that `expected` holds. The first form
 * keeps the time at which that was to expire. The caller still releases `expected`. Fails with
 * ESTALE if the key has another value, ENOENT if it has none, or EINVAL if `expected` is empty or
 * another cache's. If the cache has moved the entry meanwhile, an equal value passes for the same.
 */
PURGEABLE_API int purgeable_cache_replace(purgeable_cache *cache, const void *key, size_t key_size,
                                          const purgeable_ref *expected, const void *value,
                                          size_t value_size, uint64_t cost);
PURGEABLE_API int purgeable_cache_replace_for(purgeable_cache *cache, const void *key,
                                              size_t key_size, const purgeable_ref *expected,
                                              const void *value, size_t value_size, uint64_t cost,
                                              uint64_t nanoseconds);

/* Get-or-build */

typedef struct purgeable_build purgeable_build;

/* Calls purgeable_build_reserve, fills that memory and returns true; or sets errno and does not. */
typedef bool purgeable_builder(purgeable_build *build, const void *key, size_t key_size,
                               void *context);

/*
 * As purgeable_cache_get, but on a miss one thread runs `builder` while others that want the key
 * wait. The builder's run time is measured, and costly entries outlast cheap ones. It may use the
 * cache for other keys, as long as no builds wait for each other in a circle; such calls, but not
 * purgeable_build_reserve, can run the eviction callback.
 *
 * The built value is returned but not stored if its cost is over the limit, or if the key was put,
 * removed or cleared meanwhile. A failed build stores nothing, and the next waiter tries. Fails
 * with the builder's errno (ENODATA if it set none), EDEADLK inside the same key's builder, EINVAL
 * if the builder is NULL or succeeds with nothing reserved, E2BIG or ENOMEM.
 *
 * A builder that throws, is cancelled or leaves by longjmp has failed. After a longjmp no other key
 * is harmed, but this one stays claimed until the library sees that the call's frame has been
 * overwritten, or its thread has ended: others wait, and a deeper call on that thread may get
 * EDEADLK. To free it at once, remove the key on the thread that jumped.
 *
 * A builder may be a coroutine. While it is suspended, a call for its key on that thread builds too
 * or fails with EDEADLK. A wait blocks a whole thread, so suspended builders count in a circle. If
 * its stack is copied away, as greenlet's is, that looks like a longjmp. Its value then may not be
 * stored, and it must reserve after it has yielded for the last time: what it reserved earlier may
 * have been freed, and the call then fails with ECANCELED.
 */
PURGEABLE_API bool purgeable_cache_get_or_build(purgeable_cache *cache, const void *key,
                                                size_t key_size, purgeable_builder *builder,
                                                void *context, purgeable_ref *ref);

/*
 * Returns the cache's own memory for the value being built, aligned to 8 bytes. A second call
 * replaces the first. `cost` is as in put. Fails with E2BIG or ENOMEM.
 */
PURGEABLE_API void *purgeable_build_reserve(purgeable_build *build, size_t size, uint64_t cost);

/* Gives the value a lifetime of its own. After the reserve, that may cost a copy. */
PURGEABLE_API void purgeable_build_set_ttl(purgeable_build *build, uint64_t nanoseconds);

/* Says what the value took to make, in place of the builder's run time. */
PURGEABLE_API void purgeable_build_set_time(purgeable_build *build, uint64_t nanoseconds);

/*
 * A put whose value `builder` writes in place. It waits for any other build of the key, and takes
 * effect when the builder returns. Fails as a put or a build does, and then the key has no value.
 */
PURGEABLE_API int purgeable_cache_put_built(purgeable_cache *cache, const void *key,
                                            size_t key_size, purgeable_builder *builder,
                                            void *context);

/* Regions and objects */

/*
 * Stores a region with no copy. The cache takes over the region and one lock on it, which the
 * caller must hold. A get locks it, and `ref->data` is its data. Fails as put does, or with EINVAL
 * if it is not locked, or EEXIST, which changes nothing, if the key has this region already. After
 * a failure the caller still has the region and the lock.
 */
PURGEABLE_API int purgeable_cache_put_region(purgeable_cache *cache, const void *key,
                                             size_t key_size, purgeable_region *region,
                                             uint64_t cost);

/* The callbacks for one kind of object. */
typedef struct purgeable_object_type purgeable_object_type;

/*
 * A type of plain objects. `destroy`, unless NULL, runs once an object has left the cache and its
 * last ref is released. Fails with ENOMEM.
 */
PURGEABLE_API purgeable_object_type *purgeable_object_type_create(void (*destroy)(void *object));

/*
 * Makes it a type of objects that can drop their content and stay. A get calls `begin_access`,
 * which returns false if the content is gone, and release calls `end_access`. Under pressure the
 * cache calls `discard_if_possible`, and then `is_discarded`. Fails with EINVAL if any is NULL,
 * or ENOMEM.
 */
PURGEABLE_API int purgeable_object_type_set_discardable(purgeable_object_type *type,
                                                        bool (*begin_access)(void *object),
                                                        void (*end_access)(void *object),
                                                        void (*discard_if_possible)(void *object),
                                                        bool (*is_discarded)(void *object));

/* Stored objects keep their callbacks. NULL is fine. */
PURGEABLE_API void purgeable_object_type_destroy(purgeable_object_type *type);

/*
 * Stores an object, which the cache then owns. `size` is the memory that losing it gives back. A
 * get sets `ref->data` to the object and `ref->size` to `size`. Fails as put does, or with EEXIST,
 * which changes nothing, if the key has this object already. After a failure it is not destroyed.
 */
PURGEABLE_API int purgeable_cache_put_object(purgeable_cache *cache, const void *key,
                                             size_t key_size, void *object, size_t size,
                                             const purgeable_object_type *type, uint64_t cost);

/*
 * On, the default: a region or object whose content is gone is removed. Off: its entry stays, so
 * that its owner can refill it. A region with a rebuild function always stays, and a get rebuilds.
 */
PURGEABLE_API void purgeable_cache_set_evicts_discarded(purgeable_cache *cache, bool evicts);

/*
 * Holds a region or an object without asking for its content, in order to refill it. `ref->data`
 * is the purgeable_region handle or the object. Fails with ENOENT, also for a stored value, or
 * ENOMEM.
 */
PURGEABLE_API bool purgeable_cache_peek(purgeable_cache *cache, const void *key, size_t key_size,
                                        purgeable_ref *ref);

/* Watching */

typedef enum purgeable_eviction {
    PURGEABLE_EVICTED_COUNT_LIMIT = 0,
    PURGEABLE_EVICTED_COST_LIMIT = 1,
    PURGEABLE_EVICTED_PRESSURE = 2,  /* The reclaimer chose it. */
    PURGEABLE_EVICTED_DISCARDED = 3, /* Its content was found to be gone. */
    PURGEABLE_EVICTED_REMOVED = 4,
    PURGEABLE_EVICTED_REPLACED = 5,
    PURGEABLE_EVICTED_CLEARED = 6,
    PURGEABLE_EVICTED_EXPIRED = 7
} purgeable_eviction;

/*
 * Called once for each entry that has left. The pointers last until it returns. `value` is the
 * stored bytes, the purgeable_region handle or the object. If the kernel has taken stored bytes,
 * the key went with them: the reason is DISCARDED, both pointers are NULL and both sizes 0.
 */
typedef void purgeable_eviction_callback(purgeable_cache *cache, const void *key, size_t key_size,
                                         const void *value, size_t value_size,
                                         purgeable_eviction reason, void *context);

/* NULL removes the callback. A call that another thread has begun is not waited for. */
PURGEABLE_API void purgeable_cache_set_eviction_callback(purgeable_cache *cache,
                                                         purgeable_eviction_callback *callback,
                                                         void *context);

/* Reads one of the cache's counters, such as "hits". Fails with EINVAL for an unknown name. */
PURGEABLE_API int purgeable_cache_stat(const purgeable_cache *cache, const char *name,
                                       uint64_t *value);

/* The name of a cache's counter number `index`, a static string, or NULL past the last. */
PURGEABLE_API const char *purgeable_cache_stat_name(size_t index);

#ifdef __cplusplus
}
#endif

#endif
