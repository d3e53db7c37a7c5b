#include "cache/index.h"

#include <assert.h>

#include "cache/policy.h"
#include "heap/meta.h"
#include "os/numbers.h"
#include "os/pages.h"

#define BUCKET_BYTES (BUCKET_SLOTS * sizeof(index_slot))
#define BUCKET_LIMIT (UINT32_C(1) << (SHARD_BUCKET_BITS - 1))

/* Entries in four buckets: the most on average, and the most in an unlucky shard. */
#define USUAL_LOAD 21
#define HIGHEST_LOAD 27

/* jemalloc starts a large block at a random offset unless it is aligned, which costs a page. */
#define LARGE_TABLE (16 * KIB)

static bool slot_is_live(uint64_t slot)
{
    return slot_tag(slot) != 0 && !slot_is_ghost(slot);
}

/* Release: pairs with readers' loads, and publishes the entry. A hit that a reader counts in the
 * same instant is lost, which does no harm. */
static void slot_store(index_slot *slot, uint64_t value)
{
    atomic_store_explicit(slot, value, memory_order_release);
}

static void slot_replace(index_slot *slot, uint64_t value)
{
    slot_store(slot, (atomic_load(slot) & SLOT_OVERFLOW) | value);
}

static uint64_t slot_make(uint32_t tag, unsigned hits, uint64_t place)
{
    return tag * (UINT64_C(1) << TAG_SHIFT) | hits * SLOT_ONE_HIT | place;
}

static void set_overflow(index_slot *bucket, bool overflow)
{
    slot_store(bucket, (atomic_load(bucket) & ~SLOT_OVERFLOW) | (overflow ? SLOT_OVERFLOW : 0));
}

/* The slot that is best to take in a bucket, or NULL if all are live. */
static index_slot *choose_slot(index_slot *bucket, const uint32_t evicted[2])
{
    uint64_t best = 0;
#pragma GCC unroll 8
    for (unsigned i = 0; i < BUCKET_SLOTS; i++) {
        const uint64_t slot = atomic_load(&bucket[i]);
        const uint64_t ghostly = (uint64_t)policy_ghost_age(evicted, slot & SLOT_PLACE) + 1;
        const uint64_t merit =
            (ghostly & -(uint64_t)slot_is_ghost(slot)) | (uint64_t)(slot_tag(slot) == 0) << 40;
        best = max_u64(best, merit * BUCKET_SLOTS + i);
    }
    return best < BUCKET_SLOTS ? NULL : &bucket[best % BUCKET_SLOTS];
}

/* There is room somewhere. */
static void table_insert(struct table table, uint64_t value, const uint32_t evicted[2])
{
    uint32_t bucket = table_home(table, slot_tag(value));
    index_slot *slot;
    while (!(slot = choose_slot(table_bucket(table, bucket), evicted))) {
        set_overflow(table_bucket(table, bucket), true);
        bucket = table_after(table, bucket);
    }
    slot_replace(slot, value);
}

static void publish(struct index *index, unsigned shard, struct table table,
                    struct garbage *garbage)
{
    const struct table old = index_table(index, shard);
    atomic_store(&index->shards[shard],
                 (uint64_t)(uintptr_t)table.slots >> 6 << SHARD_BUCKET_BITS | table.buckets);
    index->bytes += table.buckets * BUCKET_BYTES - old.buckets * BUCKET_BYTES;
    garbage_add(garbage, (void *)old.slots, old.buckets * BUCKET_BYTES);
}

/* Takes an empty slot in the bucket, if it has one. */
static bool fill_empty(struct table table, uint32_t bucket, uint64_t value)
{
    index_slot *const slots = table_bucket(table, bucket);
    const unsigned empty = bucket_matches(slots, 0);
    if (empty)
        slot_replace(&slots[__builtin_ctz(empty)], value);
    return empty != 0;
}

static bool resize(struct index *index, unsigned shard, uint32_t buckets, struct garbage *garbage)
{
    const size_t size = buckets * BUCKET_BYTES;
    const struct table table = {
        meta_alloc_aligned(size, size < LARGE_TABLE ? BUCKET_BYTES : page_size()), buckets};
    if (!table.slots)
        return false;
    const struct table old = index_table(index, shard);
    const size_t old_slots = (size_t)old.buckets * BUCKET_SLOTS;
    bool any_ghost = false;
    for (size_t i = 0; i < old_slots; i++) {
        const uint64_t value = atomic_load(&old.slots[i]) & ~SLOT_OVERFLOW;
        any_ghost |= slot_is_ghost(value);
        for (uint32_t bucket = table_home(table, slot_tag(value));
             slot_is_live(value) && !fill_empty(table, bucket, value);
             bucket = table_after(table, bucket))
            set_overflow(table_bucket(table, bucket), true);
    }
    for (size_t i = 0; any_ghost && i < old_slots; i++) {
        const uint64_t value = atomic_load(&old.slots[i]) & ~SLOT_OVERFLOW;
        if (slot_is_ghost(value))
            (void)fill_empty(table, table_home(table, slot_tag(value)), value);
    }
    publish(index, shard, table, garbage);
    return true;
}

/* Shards are sized by the mean, so that chance does not ratchet each of them up. */
static uint64_t buckets_needed(const struct index *index, uint64_t shard_count)
{
    return max_u64(index->count * 4 / (SHARD_COUNT * USUAL_LOAD), shard_count * 4 / HIGHEST_LOAD) +
           1;
}

/* Up to one of jemalloc's size classes, of which there are four to a doubling. */
static uint32_t round_buckets(uint64_t buckets)
{
    const uint64_t step = buckets <= 8 ? 1 : UINT64_C(1) << (61 - __builtin_clzll(buckets));
    return (uint32_t)min_u64((buckets + step - 1) & ~(step - 1), BUCKET_LIMIT);
}

bool index_reserve(struct index *index, uint64_t hash, struct garbage *garbage)
{
    const unsigned shard = hash_shard(hash);
    const uint32_t buckets = index_table(index, shard).buckets;
    const uint64_t needed = buckets_needed(index, index->counts[shard]);
    if (needed <= buckets)
        return true;
    return (buckets < BUCKET_LIMIT && resize(index, shard, round_buckets(needed), garbage)) ||
           index->counts[shard] < (uint64_t)buckets * (BUCKET_SLOTS - 1);
}

void index_insert(struct index *index, uint64_t hash, uint64_t place, const uint32_t evicted[2])
{
    table_insert(index_table(index, hash_shard(hash)), slot_make(hash_tag(hash), 0, place),
                 evicted);
    index->counts[hash_shard(hash)]++;
    index->count++;
}

index_slot *index_locate(const struct index *index, uint64_t hash, uint64_t place)
{
    struct probe probe = probe_start(index, hash);
    index_slot *slot;
    uint64_t value;
    while ((slot = probe_next(&probe, &value)) &&
           ((value & SLOT_PLACE) != place || slot_is_ghost(value))) {
    }
    assert(slot);
    return slot;
}

void index_repoint(index_slot *slot, uint64_t place, unsigned hits)
{
    slot_replace(slot, slot_make(slot_tag(atomic_load(slot)), hits, place));
}

static uint32_t distance(struct table table, uint32_t from, uint32_t to)
{
    return to >= from ? to - from : to + table.buckets - from;
}

/* Whether any entry had to pass the bucket `passed` to reach its slot. */
static bool is_passed(struct table table, uint32_t passed)
{
    for (uint32_t bucket = table_after(table, passed); bucket != passed;
         bucket = table_after(table, bucket)) {
        const index_slot *const slots = table_bucket(table, bucket);
        for (unsigned i = 0; i < BUCKET_SLOTS; i++) {
            const uint64_t value = atomic_load(&slots[i]);
            if (slot_is_live(value) && distance(table, table_home(table, slot_tag(value)),
                                                bucket) >= distance(table, passed, bucket))
                return true;
        }
        if (!(atomic_load(slots) & SLOT_OVERFLOW))
            break;
    }
    return false;
}

/* Overflow bits are cleared again, or in time every miss would walk the whole table. */
static void vacate(struct index *index, unsigned shard, index_slot *slot, uint64_t remains)
{
    const struct table table = index_table(index, shard);
    const uint32_t at = (uint32_t)((size_t)(slot - table.slots) / BUCKET_SLOTS);
    uint32_t bucket = table_home(table, slot_tag(atomic_load(slot)));
    slot_replace(slot, remains);
    for (; bucket != at; bucket = table_after(table, bucket)) {
        if (!is_passed(table, bucket))
            set_overflow(table_bucket(table, bucket), false);
    }
    index->counts[shard]--;
    index->count--;
}

void index_remove(struct index *index, uint64_t hash, index_slot *slot)
{
    vacate(index, hash_shard(hash), slot, 0);
}

void index_bury(struct index *index, uint64_t hash, index_slot *slot, uint64_t note)
{
    vacate(index, hash_shard(hash), slot, slot_make(hash_tag(hash), HITS_OF_GHOST, note));
}

void index_forget_ghost(index_slot *slot)
{
    slot_replace(slot, 0);
}

void index_sweep(struct index *index, unsigned shard,
                 bool (*is_lost)(uint64_t place, const void *context), const void *context)
{
    const struct table table = index_table(index, shard);
    for (size_t i = 0; i < (size_t)table.buckets * BUCKET_SLOTS; i++) {
        const uint64_t value = atomic_load(&table.slots[i]);
        if (slot_is_live(value) && is_lost(value & SLOT_PLACE, context))
            vacate(index, shard, &table.slots[i], 0);
    }
}

bool index_is_oversized(const struct index *index)
{
    /* Small tables vary by chance, and need the room for ghosts. */
    const size_t allowance = 3 * BUCKET_BYTES * SHARD_COUNT;
    return index->bytes > index->count * 22 + allowance;
}

void index_shrink_one(struct index *index, struct garbage *garbage)
{
    const unsigned shard = index->next_to_shrink++ % SHARD_COUNT;
    const uint32_t buckets = round_buckets(buckets_needed(index, index->counts[shard]));
    if (index->counts[shard] == 0)
        publish(index, shard, (struct table){0}, garbage);
    else if (buckets < index_table(index, shard).buckets)
        (void)resize(index, shard, buckets, garbage);
}

void index_clear(struct index *index, struct garbage *garbage)
{
    for (unsigned shard = 0; shard < SHARD_COUNT; shard++) {
        publish(index, shard, (struct table){0}, garbage);
        index->counts[shard] = 0;
    }
    index->count = 0;
}
