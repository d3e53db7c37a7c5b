/*
 * A cache, from the inside.
 *
 *     get --> index --> directory --> segments, in two queues --> evicted, or copied to a tail
 *             (hash to place) (number to address)                 at the head (policy.h)
 *
 * A get takes no lock and writes to nothing shared; pins.h says how it stays safe. Everything that
 * changes the cache holds its one latch, which is what makes the limits exact. No callback runs
 * under the latch, and nothing that reclaims is called under it: cache_unlock does both afterwards.
 */
#ifndef CACHE_CACHE_H
#define CACHE_CACHE_H

#include <purgeable/cache.h>

#include "cache/index.h"
#include "cache/segment.h"
#include "os/latch.h"

#define REASON_COUNT (PURGEABLE_EVICTED_CLEARED + 1)

/*
 * One first-in, first-out order over two lists. A PACKED segment's position is that of its first
 * byte in the endless log of the queue. Any other has the position at which the log then ended.
 */
struct queue {
    struct segment_list packed;
    struct segment_list single;
    struct segment *open; /* The last PACKED one, if entries may still be appended to it. */
    uint64_t next_position;
};

struct purgeable_cache {
    /* What a get reads. It seldom changes. */
    uint64_t seed;
    uint32_t number;
    struct directory_line *_Atomic lines;
    _Alignas(64) _Atomic uint32_t mature;

    /* The latch, and what every put changes under it. */
    _Alignas(64) struct latch latch;
    bool has_chores; /* cache_unlock has more to do than unlock. */
    _Atomic uint64_t published_count;
    size_t lengths[2];
    struct totals live;
    struct policy policy;
    uint64_t evictions[REASON_COUNT];

    /* Under the latch, and changed less often. */
    _Alignas(64) struct queue queues[2];
    uint64_t count_limit;
    uint64_t cost_limit;
    bool keeps_discarded;
    LIST_HEAD(, purgeable_build) builds;
    purgeable_eviction_callback *callback;
    void *callback_context;

    _Alignas(64) struct directory directory;
    uint64_t queued_bytes;  /* Of the PACKED and SOLO segments in the queues. */
    uint64_t packed_bytes;  /* The PACKED part of that. */
    uint64_t offered_bytes; /* The offered part of that. */
    uint64_t unannounced;   /* New memory that the reclaimer has not been told of. */
    uint64_t foreign_count;
    uint64_t builds_done;
    struct segment_list sparse;

    struct segment_list retired;
    uint64_t newly_retired; /* Bytes since the last collection. */
    struct garbage garbage;
    uint64_t sweeps, sweeps_wanted;

    struct segment_list noticed;
    uint64_t notices;      /* In those segments. */
    uint64_t lost_notices; /* For entries that the kernel took. */

    unsigned insistence;    /* Releases in a row that freed less than they were asked to. */
    uint64_t discards_seen; /* COUNTER_DISCARDS when its regions were last looked at. */
    uint32_t arrivals_seen; /* policy.arrivals at the background thread's last visit. */

    _Atomic uint32_t builds_ended; /* Changes under the latch, and is waited on outside it. */

    /* Under the lock of the list of caches. */
    TAILQ_ENTRY(purgeable_cache) link;
    uint64_t serial;
    uint64_t hits_before, misses_before; /* What earlier caches with its number scored. */
    uint32_t visitors;                   /* Threads that are delivering for the reclaimer. */
    bool closed;                         /* Destroy has begun. */
    bool abandoned;                      /* Destroy has ended, and refs keep the rest alive. */

    _Alignas(64) struct index index;
    char name[];
};

/* An entry, and the segment that it is in. */
struct spot {
    struct segment *segment;
    struct entry *entry;
};

uint64_t cache_hash(const purgeable_cache *cache, const void *key, size_t key_size);

__attribute__((cold)) void cache_complain(const purgeable_cache *cache, const char *call);

/* Complains, as `call`, unless there is a cache and the key's pointer fits its size. */
static inline bool cache_check(const purgeable_cache *cache, const void *key, size_t key_size,
                               const char *call)
{
    if (cache && (key || key_size == 0))
        return true;
    cache_complain(cache, call);
    return false;
}

static inline void cache_lock(purgeable_cache *cache)
{
    latch_lock(&cache->latch);
}

static inline void cache_publish_count(purgeable_cache *cache)
{
    /* Release: pairs with purgeable_cache_count. */
    atomic_store_explicit(&cache->published_count, cache->live.entries, memory_order_release);
}

/* Lets go of the latch and does no more. For the reclaimer, and for what changed nothing. */
static inline void cache_unlock_quietly(purgeable_cache *cache)
{
    cache_publish_count(cache);
    latch_unlock(&cache->latch);
}

void cache_do_chores(purgeable_cache *cache);

/* Tidies up, lets go of the latch, runs callbacks and reclaims, as needed. Keeps errno. */
static inline void cache_unlock(purgeable_cache *cache)
{
    if (__builtin_expect(cache->has_chores, 0))
        cache_do_chores(cache);
    else
        cache_unlock_quietly(cache);
}

/* Gives others a turn in the middle of a long job. Anything may have changed afterwards. */
static inline void cache_yield(purgeable_cache *cache)
{
    cache_publish_count(cache);
    latch_yield(&cache->latch);
}

#endif
