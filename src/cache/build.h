/* Builds that are under way, as the rest of the cache sees them. Under the cache's latch. */
#ifndef CACHE_BUILD_H
#define CACHE_BUILD_H

#include "cache/cache.h"

/* It lives on the builder's stack. */
struct purgeable_build {
    LIST_ENTRY(purgeable_build) link;
    const void *key;
    size_t key_size;
    uint64_t hash;
    pthread_t thread;
    bool superseded; /* The key has been written since, so the result must not be stored. */
    bool awaited;

    /* The builder's alone. */
    purgeable_cache *cache;
    struct reader *reader;
    struct pin *pin; /* On `reserved`, if there is one. */
    struct spot reserved;
    uint64_t overhead; /* Time spent in reserve, which is no part of the value's cost. */
};

/* Keys that share a hash are treated alike, which at worst costs a miss. */
static inline void builds_supersede(purgeable_cache *cache, uint64_t hash)
{
    for (purgeable_build *build = LIST_FIRST(&cache->builds); build; build = LIST_NEXT(build, link))
        build->superseded |= build->hash == hash;
}

void builds_supersede_all(purgeable_cache *cache);

/* In the child of a fork: forgets the builds of the threads that are gone. */
void builds_after_fork(purgeable_cache *cache);

#endif
