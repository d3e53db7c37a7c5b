#include "cache/index/resize.h"

#include "cache/index/chain.h"
#include "heap/meta.h"
#include "os/numbers.h"
#include "os/pages.h"

#define BUCKET_BYTES (BUCKET_SLOTS * sizeof(index_slot))
/* Entries in four buckets, at the most, in an unlucky shard. */
#define HIGHEST_LOAD 27
/* Freed tables seldom fit a later request, so their pages go back once there are this many. */
#define PURGE_BYTES (16 * KIB)

/* The line after a table's last bucket. Retiring a table thus needs no memory. */
struct table_header {
    struct table_header *older;
    struct table table;
    uint64_t epoch;
};

static size_t slot_count(struct table table)
{
    return (size_t)table_buckets(table) * BUCKET_SLOTS;
}

size_t table_bytes(struct table table)
{
    return table.slots ? (table_buckets(table) + 1) * BUCKET_BYTES : 0;
}

/* There are four sizes to a doubling. */
struct table table_create(uint32_t homes)
{
    const uint32_t lines = table_buckets((struct table){.homes = homes}) + 1;
    const uint32_t step = lines <= 8 ? 1 : UINT32_C(1) << (29 - __builtin_clz(lines));
    struct table table = {.homes = homes <= 8 ? homes : (uint32_t)round_up(lines, step) - 3};
    const size_t size = (table_buckets(table) + 1) * BUCKET_BYTES;
    if (table.homes >> SHARD_BUCKET_BITS == 0)
        table.slots = meta_alloc_aligned(size, BUCKET_BYTES);
    /* Its page faults are better taken now than with the old table locked. */
    for (size_t offset = 0; table.slots && offset < size; offset += SMALLEST_PAGE)
        atomic_store(&table.slots[offset / sizeof(index_slot)], 0);
    return table;
}

void table_destroy(struct table table)
{
    meta_free((void *)table.slots);
}

uint32_t index_homes_to_fit(const struct index *index, unsigned shard, uint64_t entries)
{
    const struct table table = index_table(index, shard);
    uint64_t live = 0;
    for (size_t i = 0; i < slot_count(table); i++)
        live += slot_is_live(atomic_load(&table.slots[i]));
    return live ? (uint32_t)max_u64(index_homes_needed(entries), live * 4 / HIGHEST_LOAD + 1) : 0;
}

/* Relaxed, here and below: nobody else has the table until its shard's word is stored. */
static bool fill_empty(index_slot *bucket, uint64_t value)
{
    const unsigned empty = bucket_matches(bucket, 0);
    if (empty)
        atomic_store_explicit(&bucket[__builtin_ctz(empty)], value, memory_order_relaxed);
    return empty != 0;
}

static bool copy_entry(struct table table, uint64_t value)
{
    for (uint32_t at = table_home(table, slot_tag(value)); at < table_buckets(table); at++) {
        index_slot *const bucket = table_bucket(table, at);
        if (fill_empty(bucket, value))
            return true;
        atomic_store_explicit(bucket, atomic_load(bucket) | SLOT_FLAG, memory_order_relaxed);
    }
    return false;
}

static bool copy_slots(struct table from, struct table to)
{
    bool any_ghost = false;
    for (size_t i = 0; i < slot_count(from); i++) {
        const uint64_t value = atomic_load(&from.slots[i]) & ~SLOT_FLAG;
        any_ghost |= slot_is_ghost(value);
        if (slot_is_live(value) && !copy_entry(to, value))
            return false;
    }
    for (size_t i = 0; any_ghost && to.slots && i < slot_count(from); i++) {
        const uint64_t value = atomic_load(&from.slots[i]) & ~SLOT_FLAG;
        if (slot_is_ghost(value))
            (void)fill_empty(table_bucket(to, table_home(to, slot_tag(value))), value);
    }
    return true;
}

static uint64_t word_of(struct table table)
{
    return (uint64_t)(uintptr_t)table.slots >> 6 << SHARD_BUCKET_BITS | table.homes;
}

static void retire(struct index *index, struct table table, struct domain *domain,
                   struct retired_tables *retired)
{
    struct table_header *const header = (void *)(table.slots + slot_count(table));
    *header = (struct table_header){retired->newest, table, domain_end_epoch(domain)};
    retired->newest = header;
    retired->bytes += table_bytes(table);
    atomic_fetch_sub(&index->bytes, table_bytes(table));
}

bool index_replace(struct index *index, unsigned shard, uint32_t old_homes, struct table table,
                   struct domain *domain, struct retired_tables *retired)
{
    const struct table old = index_table(index, shard);
    struct chain whole;
    if (old.homes != old_homes || (old.slots && !chain_lock_table(&whole, index, shard, old)))
        return false;
    if (old.slots && !copy_slots(old, table)) {
        chain_unlock(&whole);
        return false;
    }
    if (!atomic_compare_exchange_strong(&index->shards[shard], &(uint64_t){word_of(old)},
                                        word_of(table)))
        return false;
    atomic_fetch_add(&index->bytes, table_bytes(table));
    if (old.slots)
        retire(index, old, domain, retired);
    return true;
}

void index_clear(struct index *index, struct domain *domain, struct retired_tables *retired)
{
    for (unsigned shard = 0; shard < SHARD_COUNT; shard++) {
        const struct table old = index_table(index, shard);
        if (old.slots) {
            atomic_store(&index->shards[shard], 0);
            retire(index, old, domain, retired);
        }
    }
    atomic_store(&index->sweeps,
                 max_u64(atomic_load(&index->sweeps), atomic_load(&index->sweeps_wanted)));
}

struct retired_tables retired_tables_take(struct retired_tables *retired,
                                          const struct hazards *hazards, size_t most)
{
    struct table_header **link = &retired->newest;
    while (*link && !hazards_outlived(hazards, (*link)->epoch))
        link = &(*link)->older;
    struct retired_tables taken = {0};
    for (size_t count = 0; *link && (most == 0 || count < most); count++) {
        struct table_header *const header = *link;
        *link = header->older;
        header->older = taken.newest;
        taken = (struct retired_tables){header, taken.bytes + table_bytes(header->table)};
    }
    retired->bytes -= taken.bytes;
    return taken;
}

void retired_tables_free(struct retired_tables taken)
{
    while (taken.newest) {
        const struct table table = taken.newest->table;
        taken.newest = taken.newest->older;
        table_destroy(table);
    }
    if (taken.bytes >= PURGE_BYTES)
        meta_purge();
}

/* The shard that is being swept just now has to be swept again. */
uint64_t index_want_sweep(struct index *index)
{
    const uint64_t goal = atomic_load(&index->sweeps) + SHARD_COUNT + 1;
    uint64_t wanted = atomic_load(&index->sweeps_wanted);
    while (wanted < goal && !atomic_compare_exchange_weak(&index->sweeps_wanted, &wanted, goal)) {
    }
    return goal;
}

void index_sweep(struct index *index, bool (*is_lost)(uint64_t place, const void *context),
                 const void *context)
{
    if (!latch_try_lock(&index->sweeping))
        return;
    const unsigned shard = atomic_load(&index->sweeps) % SHARD_COUNT;
    const struct table table = index_table(index, shard);
    for (size_t i = 0; i < slot_count(table); i++) {
        const uint64_t value = atomic_load(&table.slots[i]);
        const uint64_t hash = (uint64_t)shard << 56 | slot_tag(value) << (32 - TAG_BITS);
        struct chain chain;
        if (!slot_is_live(value) || !is_lost(value & PLACE_MASK, context) ||
            !chain_lock(&chain, index, hash))
            continue;
        index_slot *const slot = chain_locate(&chain, value & PLACE_MASK);
        if (slot)
            chain_remove(&chain, slot);
        chain_unlock(&chain);
    }
    atomic_fetch_add(&index->sweeps, 1);
    latch_unlock(&index->sweeping);
}
