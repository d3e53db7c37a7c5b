/* xxHash is compiled in, so that no further library is loaded into each process. */
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "cache/cache.h"

uint64_t cache_hash(const purgeable_cache *cache, const void *key, size_t key_size)
{
    return XXH3_64bits_withSeed(key, key_size, cache->seed);
}
