/*
 * From a key's hash to the places where it may be. This is all of a cache that is not purgeable.
 *
 * The top byte of the hash picks one of 256 shards, so that growing means moving 1/256 of the
 * entries at a time. A shard is a table of buckets, and a bucket is one cache line of 8 slots:
 *
 *     | tag: 23 bits of the hash | overflow: 1 | hits: 3 | place: 37 |
 *
 * The tag alone decides the home bucket, so a table is resized without reading any key, which may
 * be on offer or gone. An entry whose home is full goes in a later bucket, and the overflow bit in
 * slot 0 of each bucket that it passed says so. An entry never changes slot within a table, so a
 * reader cannot miss it.
 *
 * Tables are kept between 52% and 66% full, which is 12.2 to 15.3 bytes an entry. The spare slots
 * hold ghosts: the tags of evicted entries, with a note from the policy in place of the place.
 *
 * Readers may probe while they have a pin LOOKING. All else is under the cache's latch.
 */
#ifndef CACHE_INDEX_H
#define CACHE_INDEX_H

#include "cache/garbage.h"
#include "cache/pins.h"
#include "os/latch.h"

#if defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define UNDER_THREAD_SANITIZER
#endif
#elif defined(__SANITIZE_THREAD__)
#define UNDER_THREAD_SANITIZER
#endif

#if defined(__SSE2__) && !defined(UNDER_THREAD_SANITIZER)
#include <emmintrin.h>
#define VECTOR_PROBE
#endif

#define SHARD_COUNT 256
#define BUCKET_SLOTS 8

#define TAG_BITS 23
#define TAG_SHIFT (64 - TAG_BITS)
#define SLOT_OVERFLOW (UINT64_C(1) << (TAG_SHIFT - 1))
#define SLOT_PLACE ((UINT64_C(1) << PLACE_BITS) - 1)
#define SLOT_ONE_HIT (UINT64_C(1) << PLACE_BITS)
#define HITS_OF_GHOST 7

/* A shard's word is its table's address, less the six bits of alignment, and the bucket count. */
#define SHARD_BUCKET_BITS 22

typedef _Atomic uint64_t index_slot;

struct index {
    _Atomic uint64_t shards[SHARD_COUNT];
    uint32_t counts[SHARD_COUNT];
    size_t count;
    size_t bytes;
    unsigned next_to_shrink;
};

struct table {
    index_slot *slots;
    uint32_t buckets;
};

struct probe {
    struct table table;
    uint32_t tag;
    uint32_t bucket;
    uint32_t buckets_left;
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

static inline struct table index_table(const struct index *index, unsigned shard)
{
    const uint64_t word = atomic_load(&index->shards[shard]);
    return (struct table){(index_slot *)(uintptr_t)(word >> SHARD_BUCKET_BITS << 6),
                          (uint32_t)word & ((UINT32_C(1) << SHARD_BUCKET_BITS) - 1)};
}

static inline uint32_t table_home(struct table table, uint32_t tag)
{
    return (uint32_t)((uint64_t)tag * table.buckets >> TAG_BITS);
}

static inline uint32_t table_after(struct table table, uint32_t bucket)
{
    return bucket + 1 == table.buckets ? 0 : bucket + 1;
}

static inline index_slot *table_bucket(struct table table, uint32_t bucket)
{
    return table.slots + (size_t)bucket * BUCKET_SLOTS;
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
    probe.buckets_left = probe.table.buckets;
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
        if (probe->buckets_left <= 1 ||
            !(atomic_load(table_bucket(probe->table, probe->bucket)) & SLOT_OVERFLOW))
            return NULL;
        probe->buckets_left--;
        probe->bucket = table_after(probe->table, probe->bucket);
        probe->matches = bucket_matches(table_bucket(probe->table, probe->bucket), probe->tag);
    }
}

/* Starts fetching what a change to the key's slot writes. It needs no latch and no pin. */
static inline void index_prefetch(const struct index *index, uint64_t hash)
{
    const struct table table = index_table(index, hash_shard(hash));
    if (table.slots)
        prefetch_for_write(table_bucket(table, table_home(table, hash_tag(hash))));
    prefetch_for_write(&index->counts[hash_shard(hash)]);
}

/* The slot of an entry that is known to be in the index. */
index_slot *index_locate(const struct index *index, uint64_t hash, uint64_t place);

/* Makes sure of room for one more, which may move every slot of the shard. False is ENOMEM. */
bool index_reserve(struct index *index, uint64_t hash, struct garbage *garbage);

/* Takes an empty slot or else the oldest ghost's. See policy_ghost_age for `evicted`. */
void index_insert(struct index *index, uint64_t hash, uint64_t place, const uint32_t evicted[2]);

/* Points an entry's slot at another place. */
void index_repoint(index_slot *slot, uint64_t place, unsigned hits);

void index_remove(struct index *index, uint64_t hash, index_slot *slot);

/* As index_remove, but leaves a ghost with `note`, which fits in a place. */
void index_bury(struct index *index, uint64_t hash, index_slot *slot, uint64_t note);

void index_forget_ghost(index_slot *slot);

/* Removes the entries of one shard whose places `is_lost` says yes to. */
void index_sweep(struct index *index, unsigned shard,
                 bool (*is_lost)(uint64_t place, const void *context), const void *context);

/* Whether it has half as much room again as it would be given now. */
bool index_is_oversized(const struct index *index);

/* Fits the next shard to the number of entries. */
void index_shrink_one(struct index *index, struct garbage *garbage);

void index_clear(struct index *index, struct garbage *garbage);

#endif
