#include "cache/index/chain.h"

#include "os/numbers.h"

/* A table that has been replaced stays locked, so this fails then. */
static bool lock_home(const struct chain *chain, const struct index *index, unsigned shard)
{
    for (unsigned attempt = 0; !bucket_try_lock(bucket_lock(chain->table, chain->home));
         attempt++) {
        if (index_table(index, shard).slots != chain->table.slots)
            return false;
        back_off(attempt);
    }
    return true;
}

/* Locks the buckets up to this one too. */
static void chain_extend(struct chain *chain, uint32_t bucket)
{
    for (; chain->last < bucket; chain->last++) {
        for (unsigned attempt = 0; !bucket_try_lock(bucket_lock(chain->table, chain->last + 1));
             attempt++)
            back_off(attempt);
    }
}

bool chain_lock_slowly(struct chain *chain, const struct index *index, uint64_t hash)
{
    do
        chain_aim(chain, index, hash);
    while (chain->table.slots && !lock_home(chain, index, hash_shard(hash)));
    return chain->table.slots != NULL;
}

bool chain_lock_table(struct chain *chain, const struct index *index, unsigned shard,
                      struct table table)
{
    *chain = (struct chain){.table = table};
    if (!lock_home(chain, index, shard))
        return false;
    chain_extend(chain, table_buckets(table) - 1);
    return true;
}

index_slot *chain_locate(struct chain *chain, uint64_t place)
{
    struct probe probe = chain_probe(chain);
    uint64_t value;
    index_slot *const slot = probe_for_place(&probe, place, &value);
    if (slot)
        chain_extend(chain, probe.bucket);
    return slot;
}

void chain_forget_ghost(struct chain *chain)
{
    struct probe probe = chain_probe(chain);
    uint64_t value;
    for (index_slot *slot; (slot = probe_next(&probe, &value));) {
        if (!slot_is_ghost(value))
            continue;
        /* Until its bucket is locked, another key may take a ghost's slot. */
        chain_extend(chain, probe.bucket);
        if (slot_is_ghost(atomic_load(slot)))
            slot_replace(slot, 0);
    }
}

/* NULL if all are live. */
static index_slot *choose_slot(index_slot *bucket, const struct policy *policy)
{
    const unsigned empty = bucket_matches(bucket, 0);
    if (empty)
        return &bucket[__builtin_ctz(empty)];
    uint64_t best = 0;
#pragma GCC unroll 8
    for (unsigned i = 0; i < BUCKET_SLOTS; i++) {
        const uint64_t slot = atomic_load(&bucket[i]);
        const uint64_t age = (uint64_t)policy_ghost_age(policy, slot & PLACE_MASK) + 1;
        best = max_u64(best, (age & -(uint64_t)slot_is_ghost(slot)) * BUCKET_SLOTS + i);
    }
    return best < BUCKET_SLOTS ? NULL : &bucket[best % BUCKET_SLOTS];
}

index_slot *chain_make_slot(struct chain *chain, const struct policy *policy)
{
    for (uint32_t bucket = chain->home; bucket < table_buckets(chain->table); bucket++) {
        if (bucket > chain->last)
            chain_extend(chain, bucket);
        index_slot *const slot = choose_slot(table_bucket(chain->table, bucket), policy);
        for (uint32_t passed = chain->home; slot && passed < bucket; passed++)
            slot_set_flag(table_bucket(chain->table, passed), true);
        if (slot)
            return slot;
    }
    return NULL;
}

/* Whether any entry had to pass a locked bucket to reach its slot. No new one can. */
static bool is_passed(struct table table, uint32_t passed)
{
    for (uint32_t bucket = passed + 1;; bucket++) {
        const index_slot *const slots = table_bucket(table, bucket);
        for (unsigned i = 0; i < BUCKET_SLOTS; i++) {
            const uint64_t value = atomic_load(&slots[i]);
            if (slot_is_live(value) && table_home(table, slot_tag(value)) <= passed)
                return true;
        }
        if (!bucket_has_overflowed(slots))
            return false;
    }
}

/* Overflow flags are cleared again, or in time every miss would walk the whole table. */
void chain_clear_overflow(const struct chain *chain, const index_slot *vacated)
{
    const uint32_t at = (uint32_t)((size_t)(vacated - chain->table.slots) / BUCKET_SLOTS);
    for (uint32_t bucket = chain->home; bucket < at; bucket++) {
        if (!is_passed(chain->table, bucket))
            slot_set_flag(table_bucket(chain->table, bucket), false);
    }
}
