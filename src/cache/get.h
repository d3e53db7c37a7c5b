/* The lock-free way in. */
#ifndef CACHE_GET_H
#define CACHE_GET_H

#include "cache/cache.h"

/* Adds a hit to a slot that held `value`. */
static inline void count_hit(purgeable_cache *cache, const struct entry *entry, index_slot *slot,
                             uint64_t value)
{
    /* Relaxed: it is a heuristic. If the swap fails, the slot has changed, and the hit is lost. */
    const uint32_t standing = atomic_load_explicit(&entry->standing, memory_order_relaxed);
    const unsigned worth = policy_hit_worth(standing, slot_hits(value), &cache->mature);
    if (worth)
        (void)atomic_compare_exchange_strong(slot, &value, value + worth * SLOT_ONE_HIT);
}

/* The whole of purgeable_cache_get, for every case. quick.c has a short cut for the usual ones. */
bool get_thoroughly(purgeable_cache *cache, const void *key, size_t key_size, purgeable_ref *ref);

/* A get that leaves the counting to the caller. Returns 0 or an errno. */
int get_uncounted(purgeable_cache *cache, struct reader *reader, uint64_t hash, const void *key,
                  size_t key_size, purgeable_ref *ref);

/* Checks a get's arguments, as `call`, and empties the ref. NULL is a failure, with errno set. */
struct reader *get_prepare(const purgeable_cache *cache, const void *key, size_t key_size,
                           purgeable_ref *ref, const char *call);

#endif
