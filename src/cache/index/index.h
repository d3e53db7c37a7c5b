/*
 * From a key's hash to the places where it may be. This is all of a cache that is not purgeable.
 *
 * The top byte of the hash picks one of 256 shards, so that growing means moving 1/256 of the
 * entries at a time. A shard is a table of buckets, and a bucket is one cache line of 8 slots:
 *
 *     | tag: 23 bits of the hash | flag: 1 | hits: 3 | place: 37 |
 *
 * The tag alone decides the home bucket, so a table is resized without reading any key, which may
 * be on offer or gone. An entry whose home is full goes in a later bucket, and the flag of slot 0
 * in each bucket that it passed says so. An entry never changes slot within a table, so a reader
 * cannot miss it. The flag of slot 1 is the bucket's lock (chain.h), which readers ignore.
 *
 * Tables are kept between 52% and 66% full, which is 12.2 to 15.3 bytes an entry. The spare slots
 * hold ghosts: the tags of evicted entries, with a note from the policy in place of the place.
 *
 * Whoever touches a table has a pin LOOKING.
 */
#ifndef CACHE_INDEX_INDEX_H
#define CACHE_INDEX_INDEX_H

#include "cache/epoch/pins.h"
#include "os/latch.h"

#if defined(__SSE2__) && !defined(UNDER_THREAD_SANITIZER)
#include <emmintrin.h>
#define VECTOR_PROBE
#endif

#define SHARD_COUNT 256
#define BUCKET_SLOTS 8

#define TAG_BITS 23
#define TAG_SHIFT (64 - TAG_BITS)
#define SLOT_FLAG (UINT64_C(1) << (TAG_SHIFT - 1))
#define SLOT_ONE_HIT (UINT64_C(1) << PLACE_BITS)
#define HITS_OF_GHOST 7

/* A shard's word is its table's address, less the six bits of alignment, and its `homes`. */
#define SHARD_BUCKET_BITS 22

typedef _Atomic uint64_t index_slot;

struct index {
    _Atomic uint64_t shards[SHARD_COUNT];
    _Atomic uint64_t bytes;
    atomic_uint next_to_shrink;

    /* The count of shards that have been swept, one at a time, and how far it has to go. */
    _Atomic uint64_t sweeps, sweeps_wanted;
    struct latch sweeping;
};

/* Searches do not wrap round, so a bucket or two that are nobody's home follow the others. */
struct table {
    index_slot *slots;
    uint32_t homes;
};

struct probe {
    struct table table;
    uint32_t tag;
    uint32_t bucket;
    unsigned matches; /* The slots of this bucket that are still to be tried. */
};

static inline unsigned hash_shard(uint64_t hash)
{
    return (unsigned)(hash >> 56);
}

/* Never 0, which marks an empty slot. */
static inline uint32_t hash_tag(uint64_t hash)
{
    const uint32_t tag = (uint32_t)hash >> (32 - TAG_BITS);
    return tag + (tag == 0);
}

static inline uint32_t slot_tag(uint64_t slot)
{
    return (uint32_t)(slot >> TAG_SHIFT);
}

static inline unsigned slot_hits(uint64_t slot)
{
    return (unsigned)(slot >> PLACE_BITS) & 7;
}

static inline bool slot_is_ghost(uint64_t slot)
{
    return slot_hits(slot) == HITS_OF_GHOST;
}

static inline bool slot_is_live(uint64_t slot)
{
    return slot_tag(slot) != 0 && !slot_is_ghost(slot);
}

static inline struct table index_table(const struct index *index, unsigned shard)
{
    const uint64_t word = atomic_load(&index->shards[shard]);
    return (struct table){(index_slot *)(uintptr_t)(word >> SHARD_BUCKET_BITS << 6),
                          (uint32_t)word & ((UINT32_C(1) << SHARD_BUCKET_BITS) - 1)};
}

static inline uint32_t table_home(struct table table, uint32_t tag)
{
    return (uint32_t)((uint64_t)tag * table.homes >> TAG_BITS);
}

static inline uint32_t table_buckets(struct table table)
{
    return table.homes == 0 ? 0 : table.homes + (table.homes < 8 ? 1 : 2);
}

static inline index_slot *table_bucket(struct table table, uint32_t bucket)
{
    return table.slots + (size_t)bucket * BUCKET_SLOTS;
}

static inline bool bucket_has_overflowed(const index_slot *bucket)
{
    return atomic_load(bucket) & SLOT_FLAG;
}

/*
 * A bit for each slot with the tag. Whatever waits for this cache miss fills the processor's
 * queues, and keeps it from starting on the next get's, so it has no branch and few instructions.
 * Vector loads are not atomic in C's eyes, but a slot is loaded again before it is believed.
 */
static inline unsigned bucket_matches(const index_slot *bucket, uint32_t tag)
{
#ifdef VECTOR_PROBE
    const __m128 *const pairs = (const void *)bucket;
    const __m128i wanted = _mm_set1_epi32((int)tag);
    __m128i halves[2];
    for (size_t half = 0; half < 2; half++) {
        const __m128 tops =
            _mm_shuffle_ps(pairs[2 * half], pairs[2 * half + 1], _MM_SHUFFLE(3, 1, 3, 1));
        halves[half] =
            _mm_cmpeq_epi32(_mm_srli_epi32(_mm_castps_si128(tops), 32 - TAG_BITS), wanted);
    }
    return (unsigned)_mm_movemask_epi8(
        _mm_packs_epi16(_mm_packs_epi32(halves[0], halves[1]), _mm_setzero_si128()));
#else
    unsigned matches = 0;
#pragma GCC unroll 8
    for (unsigned i = 0; i < BUCKET_SLOTS; i++)
        matches |= (unsigned)(slot_tag(atomic_load(&bucket[i])) == tag) << i;
    return matches;
#endif
}

static inline struct probe probe_start(const struct index *index, uint64_t hash)
{
    struct probe probe = {.table = index_table(index, hash_shard(hash)), .tag = hash_tag(hash)};
    if (probe.table.slots) {
        probe.bucket = table_home(probe.table, probe.tag);
        probe.matches = bucket_matches(table_bucket(probe.table, probe.bucket), probe.tag);
    }
    return probe;
}

/* The next slot with the tag, ghosts included, and what it holds; or NULL. */
static inline index_slot *probe_next(struct probe *probe, uint64_t *value)
{
    for (;;) {
        while (__builtin_expect(probe->matches != 0, 1)) {
            index_slot *const slot =
                table_bucket(probe->table, probe->bucket) + __builtin_ctz(probe->matches);
            probe->matches &= probe->matches - 1;
            *value = atomic_load(slot);
            if (__builtin_expect(slot_tag(*value) == probe->tag, 1))
                return slot;
        }
        if (!probe->table.slots ||
            !bucket_has_overflowed(table_bucket(probe->table, probe->bucket)))
            return NULL;
        probe->bucket++;
        probe->matches = bucket_matches(table_bucket(probe->table, probe->bucket), probe->tag);
    }
}

/* The slot that leads to the place, and what it holds; or NULL. */
static inline index_slot *probe_for_place(struct probe *probe, uint64_t place, uint64_t *value)
{
    index_slot *slot;
    while ((slot = probe_next(probe, value)) &&
           ((*value & PLACE_MASK) != place || slot_is_ghost(*value))) {
    }
    return slot;
}

/* The key's home bucket, or NULL. With no pin, it is good only for a prefetch. */
static inline const index_slot *index_home_of(const struct index *index, uint64_t hash)
{
    const struct table table = index_table(index, hash_shard(hash));
    return table.slots ? table_bucket(table, table_home(table, hash_tag(hash))) : NULL;
}

/* Starts fetching what a change to the key's slot writes. */
static inline void index_prefetch(const struct index *index, uint64_t hash)
{
    const index_slot *const home = index_home_of(index, hash);
    if (home)
        prefetch_for_write(home);
}

#endif
