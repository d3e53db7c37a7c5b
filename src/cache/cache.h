/*
 * A cache, from the inside. Calls go down this list, and never up:
 *
 *     this folder   the public operations, users' callbacks, and the reclaimer's way in
 *     eviction/     which entries go, expiry, and the deferred work
 *     stripes/      the writers' locks, and the limits
 *     storage/      entries in segments, segments in queues, and what waits for readers
 *     index/        from a hash to a place
 *     epoch/        safe reclamation: readers' pins, and scans of them
 *     policy/       arithmetic alone
 *
 * A get takes no lock and writes to nothing shared: index --> directory --> entry, under a pin.
 * Every change is made by a writer (stripes/writer.h). Callbacks run only once that has ended.
 */
#ifndef CACHE_CACHE_H
#define CACHE_CACHE_H

#include <errno.h>

#include "base/log.h"
#include "cache/eviction/expiry.h"
#include "cache/inflight.h"

/* The registry's part of a cache. It is under the registry's lock. */
struct registration {
    TAILQ_ENTRY(purgeable_cache) link;
    uint64_t serial;
    uint64_t hits_before, misses_before; /* What earlier caches with its number scored. */
    uint32_t visitors;                   /* Threads that have come to it through the registry. */
    uint32_t deliverers;                 /* Those of them that may run its callbacks. */
    bool closed;                         /* Destroy has begun. */
    bool abandoned;                      /* Destroy has ended, and refs keep the rest alive. */
};

/* What the reclaimer remembers of a cache from one visit to the next. */
struct reclaim_history {
    uint64_t overdrawn;  /* Under the reclaim lock: what the last release took on for copies. */
    unsigned shortfalls; /* Under the reclaim lock: releases in a row that fell short. */
    _Atomic uint64_t discards_seen; /* COUNTER_DISCARDS when its regions were last looked at. */
    _Atomic uint64_t offered_at;    /* When its segments were last all looked at. */
    _Atomic uint64_t collected_at;
    _Atomic uint32_t clock_seen; /* The policy's. */
    atomic_uint clears_under_way;
    struct expiry_lap lap;
};

struct purgeable_cache {
    _Alignas(64) struct domain domain;
    struct directory directory;
    struct stripes stripes;
    _Alignas(64) struct inflight inflight;
    _Alignas(64) struct index index;
    _Alignas(64) struct registration registration;
    struct reclaim_history history;
    char name[];
};

static inline uint64_t cache_hash(const purgeable_cache *cache, const void *key, size_t key_size)
{
    return stripes_hash(&cache->stripes, key, key_size);
}

/* Complains, as `call`, unless there is a cache and the key's pointer fits its size. */
static inline bool cache_check(const purgeable_cache *cache, const void *key, size_t key_size,
                               const char *call)
{
    if (__builtin_expect(cache && (key || key_size == 0), 1))
        return true;
    log_misuse(call, EINVAL,
               cache ? "the key is NULL, and its size is not 0" : "the cache is NULL");
    return false;
}

#endif
