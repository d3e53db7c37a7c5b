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
    const unsigned worth = policy_hit_worth(standing, slot_hits(value), &cache->stripes.mature);
    if (worth)
        (void)atomic_compare_exchange_strong(slot, &value, value + worth * SLOT_ONE_HIT);
}

/* The whole of purgeable_cache_get, for every case. get_fast.c takes the usual ones. */
bool get_thoroughly(purgeable_cache *cache, const void *key, size_t key_size, purgeable_ref *ref);

/* A get that leaves the counting to the caller. Returns 0 or an errno. */
int get_uncounted(purgeable_cache *cache, uint64_t hash, const void *key, size_t key_size,
                  purgeable_ref *ref);

/* The same for one that is no use of the entry. It holds a region or an object as a peek does. */
int get_without_use(purgeable_cache *cache, const void *key, size_t key_size, purgeable_ref *ref);

/* Has a segment that a reader has found closed taken back. The reader has no pin LOOKING. */
void get_open_segment(purgeable_cache *cache, uint32_t number, bool is_use);

/* The entry that a ref holds, or NULL if the ref is empty or another cache's. */
const struct entry *get_entry_of(const purgeable_cache *cache, const purgeable_ref *ref);

/* Checks a get's arguments, as `call`, and empties the ref. A failure sets errno. */
bool get_prepare(const purgeable_cache *cache, const void *key, size_t key_size, purgeable_ref *ref,
                 const char *call);

/* After get_prepare, on the same thread. */
static inline void get_count(const purgeable_cache *cache, bool hit)
{
    struct score *const score = &this_reader->scores[cache->domain.number];
    score_add(hit ? &score->hits : &score->misses);
}

/* The record of the region or object that a ref holds, or NULL. */
struct object *get_object_of(const purgeable_ref *ref);

/* The ref for a pin on an object that is held, and whose content is being accessed. */
purgeable_ref get_object_ref(struct pin *pin, struct object *object);

#endif
