/*
 * Changing the index. A chain is a key's home bucket and those after it that a change reaches, all
 * locked. Whoever has the home has every key that belongs there to itself. Buckets are locked in
 * rising order, by a thread that has one chain at a time, for some tens of nanoseconds.
 */
#ifndef CACHE_INDEX_CHAIN_H
#define CACHE_INDEX_CHAIN_H

#include "cache/index/index.h"
#include "cache/policy/policy.h"

struct chain {
    struct table table;
    uint32_t tag;
    uint32_t home;
    uint32_t last; /* The last bucket that is locked. */
};

/* Release: pairs with readers' loads and with bucket_try_lock. A hit that a reader counts in the
 * same instant is lost, which does no harm. */
static inline void slot_store(index_slot *slot, uint64_t value)
{
    atomic_store_explicit(slot, value, memory_order_release);
}

static inline void slot_replace(index_slot *slot, uint64_t value)
{
    slot_store(slot, (atomic_load(slot) & SLOT_FLAG) | value);
}

static inline void slot_set_flag(index_slot *slot, bool flag)
{
    slot_store(slot, (atomic_load(slot) & ~SLOT_FLAG) | (flag ? SLOT_FLAG : 0));
}

static inline index_slot *bucket_lock(struct table table, uint32_t bucket)
{
    return table_bucket(table, bucket) + 1;
}

static inline bool bucket_try_lock(index_slot *lock)
{
    uint64_t value = atomic_load(lock);
    return !(value & SLOT_FLAG) && atomic_compare_exchange_strong(lock, &value, value | SLOT_FLAG);
}

static inline void chain_aim(struct chain *chain, const struct index *index, uint64_t hash)
{
    chain->tag = hash_tag(hash);
    chain->table = index_table(index, hash_shard(hash));
    chain->home = chain->last = table_home(chain->table, chain->tag);
}

bool chain_lock_slowly(struct chain *chain, const struct index *index, uint64_t hash);

/* Locks the home bucket. Fails if the shard has no table. */
static inline bool chain_lock(struct chain *chain, const struct index *index, uint64_t hash)
{
    chain_aim(chain, index, hash);
    return (chain->table.slots && bucket_try_lock(bucket_lock(chain->table, chain->home))) ||
           chain_lock_slowly(chain, index, hash);
}

/* Locks every bucket. Fails if the shard no longer has that table. */
bool chain_lock_table(struct chain *chain, const struct index *index, unsigned shard,
                      struct table table);

static inline void chain_unlock(const struct chain *chain)
{
    for (uint32_t bucket = chain->home; bucket <= chain->last; bucket++)
        slot_set_flag(bucket_lock(chain->table, bucket), false);
}

static inline struct probe chain_probe(const struct chain *chain)
{
    return (struct probe){chain->table, chain->tag, chain->home,
                          bucket_matches(table_bucket(chain->table, chain->home), chain->tag)};
}

/* Waits until a change to the key that is under way is over. */
static inline void chain_pass(const struct index *index, uint64_t hash)
{
    struct chain chain;
    if (chain_lock(&chain, index, hash))
        chain_unlock(&chain);
}

/* Whether the slot, which the caller knows to be the key's, is ready to be changed. */
static inline bool chain_is_home_of(const struct chain *chain, const index_slot *slot)
{
    return (uintptr_t)slot - (uintptr_t)table_bucket(chain->table, chain->home) <
           BUCKET_SLOTS * sizeof *slot;
}

/* The slot that leads to the place, ready to be changed; or NULL. */
index_slot *chain_locate(struct chain *chain, uint64_t place);

/* Removes the key's ghost, if it has one. */
void chain_forget_ghost(struct chain *chain);

/* An empty slot or else the oldest ghost's, which must be filled; NULL if the table must grow. */
index_slot *chain_make_slot(struct chain *chain, const struct policy *policy);

/* Points a slot at an entry, and so publishes that. */
static inline void chain_point(const struct chain *chain, index_slot *slot, uint64_t place,
                               unsigned hits)
{
    slot_replace(slot, (uint64_t)chain->tag << TAG_SHIFT | hits * SLOT_ONE_HIT | place);
}

/* An entry has left a slot that is not in its home. */
void chain_clear_overflow(const struct chain *chain, const index_slot *vacated);

static inline void chain_remove(const struct chain *chain, index_slot *slot)
{
    slot_replace(slot, 0);
    if (!chain_is_home_of(chain, slot))
        chain_clear_overflow(chain, slot);
}

/* As chain_remove, but leaves a ghost with `note`, which fits in a place. */
static inline void chain_bury(const struct chain *chain, index_slot *slot, uint64_t note)
{
    chain_point(chain, slot, note, HITS_OF_GHOST);
    if (!chain_is_home_of(chain, slot))
        chain_clear_overflow(chain, slot);
}

#endif
