/*
 * Running a cache's callbacks: the eviction callback, and those of its objects. They run under no
 * lock, in a call on their own cache or where reclaim/callbacks.h says. If one throws, or ends its
 * thread, the cache is left in order, and the notices after it wait for the next delivery.
 */
#ifndef CACHE_DELIVERY_H
#define CACHE_DELIVERY_H

#include "cache/cache.h"

/* Ends a hold on an object. The last one destroys it. */
void delivery_drop(struct object *object);

/* Delivers all that is waiting. It stops if callbacks keep causing more. */
void delivery_run(purgeable_cache *cache);

/* Whether the calling thread is inside one of the cache's callbacks, or of any if that is NULL. */
bool delivery_is_running(const purgeable_cache *cache);

void delivery_finish_slowly(purgeable_cache *cache, struct writer *writer);

/* Ends a user's call: ends the writer, runs callbacks and takes a step of upkeep. Keeps errno. */
static inline void delivery_finish(purgeable_cache *cache, struct writer *writer)
{
    writer_end(writer);
    if (__builtin_expect(
            writer->with_deferred_work || writer->with_notices || writer->has_announced, 0))
        delivery_finish_slowly(cache, writer);
}

#endif
