/* Numbered keys, whose values are the pattern for a seed. */
#ifndef UNIT_CACHE_HELPERS_H
#define UNIT_CACHE_HELPERS_H

#include "unit/harness.h"

void put_pattern(purgeable_cache *cache, uint64_t key, size_t size, uint64_t seed, uint64_t cost);

/* Puts the keys from `first` up to `end`, each its own seed, at a cost of 1. */
void put_range(purgeable_cache *cache, uint64_t first, uint64_t end, size_t size);

/* False is a miss. A hit with any other value aborts. */
bool has_pattern(purgeable_cache *cache, uint64_t key, size_t size, uint64_t seed);

/* How many of every `step`th key of a range from put_range are there. */
size_t count_present(purgeable_cache *cache, uint64_t first, uint64_t end, uint64_t step,
                     size_t size);

purgeable_ref hold(purgeable_cache *cache, uint64_t key);

bool remove_key(purgeable_cache *cache, uint64_t key);

/* As put_range, with a lifetime. */
void put_range_for(purgeable_cache *cache, uint64_t first, uint64_t end, size_t size,
                   uint64_t lifetime);

/* Stores a region with the key's pattern. */
purgeable_region *put_patterned_region(purgeable_cache *cache, uint64_t key, size_t size);

/* Gives a large cache a second stripe, which this thread then prefers. */
void add_stripe(purgeable_cache *cache);

#endif
