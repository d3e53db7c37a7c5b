/* A cache's segments by number, and their way from offered to open, and from retired to freed. */
#ifndef CACHE_DIRECTORY_H
#define CACHE_DIRECTORY_H

#include "cache/cache.h"

/* Everything here is under the cache's latch. */

static inline struct directory_line *directory_line(const purgeable_cache *cache, uint32_t number)
{
    return &atomic_load(&cache->lines)[number];
}

/* Gives a NEW segment its number. On failure, for lack of memory or of numbers, it has none. */
bool directory_add(purgeable_cache *cache, struct segment *segment);

static inline bool directory_is_full(const purgeable_cache *cache)
{
    return cache->directory.count + 1 == SEGMENT_NUMBER_LIMIT;
}

/* Lets readers in, or keeps new ones out. */
void directory_set_open(const purgeable_cache *cache, const struct segment *segment, bool open);

/* Whether a reader has been in the segment since this was last asked. */
bool directory_take_touch(const purgeable_cache *cache, const struct segment *segment);

/* Takes a numbered segment that is in no queue, and that new readers cannot reach. */
void directory_retire(purgeable_cache *cache, struct segment *segment);

/* Says that a retired segment still has slots in the index, which readers must pass over. */
void directory_mark_lost(purgeable_cache *cache, struct segment *segment);

/* Removes such slots from one shard. Returns false if there is nothing to do. */
bool directory_sweep(purgeable_cache *cache);

/* Works out `pinned` for the retired and the closing segments. Returns as pins_scan does. */
uint64_t directory_find_pins(const purgeable_cache *cache);

/* Whether enough is retired to pay for a scan of the pins. */
bool directory_should_collect(const purgeable_cache *cache);

/* Frees what nobody can be using. `wait` first lets every get that is under way finish. */
void directory_collect(purgeable_cache *cache, bool wait);

#endif
