#include "unit/cache_helpers.h"

#include <stdlib.h>

#include "cache/cache.h"

void put_pattern(purgeable_cache *cache, uint64_t key, size_t size, uint64_t seed, uint64_t cost)
{
    char small[1024];
    char *const value = size <= sizeof small ? small : malloc(size);
    REQUIRE(value);
    pattern_fill(value, size, seed);
    REQUIRE(purgeable_cache_put(cache, &key, sizeof key, value, size, cost) == 0);
    if (value != small)
        free(value);
}

void put_range(purgeable_cache *cache, uint64_t first, uint64_t end, size_t size)
{
    for (uint64_t key = first; key < end; key++)
        put_pattern(cache, key, size, key, 1);
}

bool has_pattern(purgeable_cache *cache, uint64_t key, size_t size, uint64_t seed)
{
    purgeable_ref ref;
    if (!purgeable_cache_get(cache, &key, sizeof key, &ref))
        return false;
    REQUIRE(ref.size == size && (uintptr_t)ref.data % 8 == 0);
    REQUIRE(pattern_holds(ref.data, size, seed));
    purgeable_cache_release(&ref);
    return true;
}

size_t count_present(purgeable_cache *cache, uint64_t first, uint64_t end, uint64_t step,
                     size_t size)
{
    size_t present = 0;
    for (uint64_t key = first; key < end; key += step)
        present += has_pattern(cache, key, size, key);
    return present;
}

purgeable_ref hold(purgeable_cache *cache, uint64_t key)
{
    purgeable_ref ref;
    REQUIRE(purgeable_cache_get(cache, &key, sizeof key, &ref));
    return ref;
}

bool remove_key(purgeable_cache *cache, uint64_t key)
{
    return purgeable_cache_remove(cache, &key, sizeof key);
}

void put_range_for(purgeable_cache *cache, uint64_t first, uint64_t end, size_t size,
                   uint64_t lifetime)
{
    char small[1024];
    char *const value = size <= sizeof small ? small : malloc(size);
    REQUIRE(value);
    for (uint64_t key = first; key < end; key++) {
        pattern_fill(value, size, key);
        REQUIRE(purgeable_cache_put_for(cache, &key, sizeof key, value, size, 1, lifetime) == 0);
    }
    if (value != small)
        free(value);
}

purgeable_region *put_patterned_region(purgeable_cache *cache, uint64_t key, size_t size)
{
    purgeable_region *const region = purgeable_region_create(size);
    REQUIRE(region);
    pattern_fill(purgeable_region_data(region), size, key);
    REQUIRE(purgeable_cache_put_region(cache, &key, sizeof key, region, 1) == 0);
    return region;
}

void add_stripe(purgeable_cache *cache)
{
    latch_lock(&cache->stripes.first.storage.latch);
    atomic_store(&cache->stripes.collisions, 1000);
    latch_unlock(&stripes_lock_any(&cache->stripes)->storage.latch);
    latch_unlock(&cache->stripes.first.storage.latch);
    REQUIRE(stripes_count(&cache->stripes) == 2 && preferred_stripe == 1);
}
