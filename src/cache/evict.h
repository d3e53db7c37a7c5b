/* Taking entries out, and moving those that stay. It is all under the cache's latch. */
#ifndef CACHE_EVICT_H
#define CACHE_EVICT_H

#include "cache/cache.h"
#include "reclaim/tally.h"

/* Removes a live entry whose slot is known. It leaves no ghost. */
void evict_entry(purgeable_cache *cache, struct spot spot, uint64_t hash, index_slot *slot,
                 purgeable_eviction reason);

/* A region or an object has lost its content. Removes it if it is live, and should not stay. */
void evict_if_discarded(purgeable_cache *cache, struct spot spot, purgeable_eviction reason);

/* Evicts until this many more entries, and this much more cost, are within the limits. */
void evict_for_limits(purgeable_cache *cache, uint64_t entries, uint64_t cost);

void evict_all(purgeable_cache *cache, purgeable_eviction reason);

/* The entries that somebody holds. Evicting those would free nothing. */
struct held {
    const purgeable_cache *cache;
    uint64_t *names; /* Open addressing; 0 is empty. NULL if nothing is held. */
    size_t mask;
    size_t count;
};

struct held held_gather(const purgeable_cache *cache);
void held_free(const struct held *held);

/* The state of one release under pressure. */
struct squeeze {
    struct held held;
    enum aim aim;
    bool ruthless;         /* Hits save nothing. */
    bool main_is_stuck;    /* The last entry at the head of main could not be evicted. */
    uint64_t moved;        /* Bytes of entries that were kept. */
    uint64_t object_bytes; /* Of objects that are to be destroyed or to discard. */
    uint64_t asked_bytes;  /* The latter, which may refuse. */
};

/* Deals with one entry at a head: evicts it or moves it. The cache is not empty. */
void evict_under_pressure(purgeable_cache *cache, struct squeeze *squeeze);

/* Moves the live entries out of a sparse segment, if there is one that needs it. */
bool evict_compact(purgeable_cache *cache);

/* The logarithm of what losing a measured entry costs, for the room that it takes. */
int entry_price(const purgeable_cache *cache, uint8_t effort, size_t bytes);

#endif
