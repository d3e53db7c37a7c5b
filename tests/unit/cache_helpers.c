#include "unit/cache_helpers.h"

#include <stdlib.h>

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
