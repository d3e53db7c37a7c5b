/* All the caches of the process. Its lock ranks above their latches. */
#ifndef CACHE_LIST_H
#define CACHE_LIST_H

#include "cache/cache.h"

/* Gives a new cache its numbers. Fails if there are too many. */
bool list_add(purgeable_cache *cache);

/* Waits until the reclaimer is delivering none of the cache's notices, and keeps it from more. */
void list_close(purgeable_cache *cache);

/* Hands over a closed, empty cache. It is freed now, or by a later walk once its refs are gone. */
void list_abandon(purgeable_cache *cache);

/* Calls `visit` on each cache, under the list's lock and the cache's latch. */
void list_each(void (*visit)(purgeable_cache *cache, void *context), void *context);

/* Delivers every cache's notices. Called under no lock. */
void list_deliver(void);

void list_fork(enum fork_phase phase);

#endif
