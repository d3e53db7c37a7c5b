/*
 * Work on whole tables. A new one is made under no lock, and then takes the place of the old. The
 * index keeps no count, which every writer would have to touch: `entries` is the caller's estimate.
 */
#ifndef CACHE_INDEX_RESIZE_H
#define CACHE_INDEX_RESIZE_H

#include "cache/epoch/hazards.h"
#include "cache/index/index.h"

/* Entries in four buckets, at the most, on average. */
#define USUAL_LOAD 21

/* Tables that have been replaced, and that a reader may still be in. The caller synchronises. */
struct retired_tables {
    struct table_header *newest;
    size_t bytes;
};

/* Shards are sized by the mean, so that chance does not ratchet each of them up. */
static inline uint32_t index_homes_needed(uint64_t entries)
{
    const uint64_t homes = entries * 4 / ((uint64_t)SHARD_COUNT * USUAL_LOAD) + 1;
    const uint32_t most = UINT32_C(1) << (SHARD_BUCKET_BITS - 1);
    return homes < most ? (uint32_t)homes : most;
}

/* Whether it has half as much room again as it would be given now. */
static inline bool index_is_oversized(const struct index *index, uint64_t entries)
{
    /* Small tables vary by chance, and need the room for ghosts. */
    const uint64_t allowance = UINT64_C(6) * 64 * SHARD_COUNT;
    return atomic_load(&index->bytes) > entries * 22 + allowance;
}

/* The homes that a shard would be given for what is in it: 0 if it is empty. */
uint32_t index_homes_to_fit(const struct index *index, unsigned shard, uint64_t entries);

/* An empty table with at least so many homes. Its `slots` is NULL for lack of memory. */
struct table table_create(uint32_t homes);
size_t table_bytes(struct table table);
void table_destroy(struct table table);

/*
 * Moves the shard's slots to `table`, which may be no table at all. Fails if they do not fit, or
 * if the shard's table no longer has `old_homes`.
 */
bool index_replace(struct index *index, unsigned shard, uint32_t old_homes, struct table table,
                   struct domain *domain, struct retired_tables *retired);

/* Retires every table. No other thread may be changing the index. */
void index_clear(struct index *index, struct domain *domain, struct retired_tables *retired);

/* Takes off the list, to be freed, tables that nobody can be in: so many, or all for 0. */
struct retired_tables retired_tables_take(struct retired_tables *retired,
                                          const struct hazards *hazards, size_t most);
void retired_tables_free(struct retired_tables taken);

/* Asks for every shard to be swept. Returns what `sweeps` will be when they have been. */
uint64_t index_want_sweep(struct index *index);

static inline bool index_needs_sweep(const struct index *index)
{
    return atomic_load(&index->sweeps) < atomic_load(&index->sweeps_wanted);
}

/* Removes from the next shard the entries whose places are lost, unless another thread is at it. */
void index_sweep(struct index *index, bool (*is_lost)(uint64_t place, const void *context),
                 const void *context);

#endif
