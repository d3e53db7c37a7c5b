/* All the caches of the process. Its lock is held only between visits, and across a fork. */
#ifndef CACHE_REGISTRY_H
#define CACHE_REGISTRY_H

#include "cache/cache.h"

/* Gives a new cache its numbers. Fails if there are too many. */
bool registry_add(purgeable_cache *cache);

/* Waits until the reclaimer is delivering none of the cache's notices, and keeps it from more. */
void registry_close(purgeable_cache *cache);

/* Hands over a closed, empty cache. It is freed now, or after a later visit once its refs are gone.
 */
void registry_abandon(purgeable_cache *cache);

enum visit {
    VISIT_ALL,
    VISIT_OPEN,      /* Not those that have been closed. */
    VISIT_TO_DELIVER /* The same, and `visit` may run callbacks. */
};

/* Calls `visit` on each cache, under no lock. */
void registry_each(enum visit kind, void (*visit)(purgeable_cache *cache, void *context),
                   void *context);

/* Takes and lets go of every lock of every cache. In the child, `repair` is then called on each. */
void registry_fork(enum fork_phase phase, void (*repair)(purgeable_cache *cache));

#endif
