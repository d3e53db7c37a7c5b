#include "cache/stripes/stripes.h"

/* xxHash is compiled in, so that no further library is loaded into each process. */
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "cache/storage/notices.h"
#include "cache/storage/queues.h"
#include "heap/meta.h"
#include "os/schedule.h"

/* The background thread causes a collision now and then, which is no reason for a stripe. */
#define COLLISIONS_TO_GROW 8
#define MERGE_PERIOD 64
/* It may find what a long job has retired, which is not its business. */
#define FREED_BY_A_WRITER 8

THREAD_LOCAL uint8_t preferred_stripe;

uint64_t stripes_hash(const struct stripes *stripes, const void *key, size_t key_size)
{
    return XXH3_64bits_withSeed(key, key_size, stripes->seed);
}

/* Under `growing`, or before any other thread has the cache. The stripe is locked. */
static void add_stripe(struct stripes *stripes, struct stripe *stripe)
{
    const unsigned index = stripes_count(stripes);
    latch_lock(&stripe->storage.latch);
    stripe->storage.stripe = (uint8_t)index;
    stripe->storage.directory = stripes->directory;
    stripe->storage.domain = stripes->domain;
    stripe->storage.clears = stripes->first.storage.clears;
    queues_init(&stripe->storage);
    domain_add_writer(stripes->domain, &stripe->pin);
    stripes->all[index] = stripe;
    atomic_store(&stripes->count, index + 1);
    stripe_merge(stripes, stripe, true);
}

void stripes_init(struct stripes *stripes, struct index *index, struct directory *directory,
                  struct domain *domain, uint64_t seed)
{
    stripes->index = index;
    stripes->directory = directory;
    stripes->domain = domain;
    stripes->seed = seed;
    policy_init(&stripes->policy, &stripes->mature);
    add_stripe(stripes, &stripes->first);
    latch_unlock(&stripes->first.storage.latch);
}

void stripes_free(struct stripes *stripes)
{
    for (unsigned i = 1; i < stripes_count(stripes); i++)
        meta_free(stripes->all[i]);
}

/* Some are held by threads that have been preempted, so there are more than processors. */
static unsigned most_stripes(void)
{
    return (unsigned)clamp_u64(UINT64_C(4) * schedule_processors(), 8, STRIPE_LIMIT);
}

/* Returns a new stripe, locked, if the cache has earned one. */
static struct stripe *grow(struct stripes *stripes, unsigned count, unsigned collisions)
{
    if (count >= most_stripes() || count != stripes_count(stripes) ||
        stripes_entries(stripes) < (size_t)ENTRIES_A_STRIPE * (count + 1) ||
        atomic_fetch_add(&stripes->collisions, collisions) + collisions < COLLISIONS_TO_GROW)
        return NULL;
    struct stripe *const stripe = meta_alloc_aligned(sizeof *stripe, _Alignof(struct stripe));
    if (!stripe)
        return NULL;
    latch_lock(&stripes->growing);
    const bool added = count == stripes_count(stripes);
    if (added) {
        atomic_store(&stripes->collisions, 0);
        add_stripe(stripes, stripe);
        preferred_stripe = (uint8_t)count;
    }
    latch_unlock(&stripes->growing);
    if (!added)
        meta_free(stripe);
    return added ? stripe : NULL;
}

static struct stripe *try_each(struct stripes *stripes, unsigned usable)
{
    for (unsigned step = 1; step <= usable; step++) {
        const unsigned index = (preferred_stripe + step) % usable;
        if (latch_try_lock(&stripes->all[index]->storage.latch)) {
            preferred_stripe = usable > 1 ? (uint8_t)index : preferred_stripe;
            return stripes->all[index];
        }
    }
    return NULL;
}

/* Holders that have been preempted are not waited for if a new stripe can be had. */
struct stripe *stripes_lock_another(struct stripes *stripes)
{
    const unsigned usable = atomic_load(&stripes->usable);
    struct stripe *const preferred = stripes->all[preferred_stripe % usable];
    struct stripe *stripe = try_each(stripes, usable);
    if (stripe || (stripe = grow(stripes, usable, 1)))
        return stripe;
    if (usable > 1 && latch_is_stuck(&preferred->storage.latch) &&
        ((stripe = try_each(stripes, usable)) ||
         (stripe = grow(stripes, usable, COLLISIONS_TO_GROW))))
        return stripe;
    latch_lock(&preferred->storage.latch);
    return preferred;
}

uint64_t stripes_stuck(const struct stripes *stripes)
{
    const unsigned count = stripes_count(stripes);
    uint64_t stuck = 0;
    for (unsigned i = 0; count > 1 && i < count; i++)
        stuck |= (uint64_t)latch_is_stuck(&stripes->all[i]->storage.latch) << i;
    return (unsigned)__builtin_popcountll(stuck) == count ? 0 : stuck;
}

void stripes_lock_all(struct stripes *stripes)
{
    latch_lock(&stripes->growing);
    for (unsigned i = 0; i < stripes_count(stripes); i++)
        latch_lock(&stripes->all[i]->storage.latch);
}

void stripes_unlock_all(struct stripes *stripes)
{
    for (unsigned i = 0; i < stripes_count(stripes); i++)
        latch_unlock(&stripes->all[i]->storage.latch);
    latch_unlock(&stripes->growing);
}

void stripes_reset_policy(struct stripes *stripes)
{
    const uint32_t clock = stripes->policy.clock;
    policy_init(&stripes->policy, &stripes->mature);
    stripes->policy.clock = clock;
    for (unsigned i = 0; i < stripes_count(stripes); i++)
        stripes->all[i]->policy = stripes->all[i]->merged_policy = stripes->policy;
}

static void merge_lengths(struct stripes *stripes, struct stripe *stripe)
{
    for (enum queue_name name = PROBATION; name <= MAIN; name++) {
        const size_t length = stripe->storage.lengths[name];
        stripes->lengths[name] += length - stripe->merged_lengths[name];
        stripe->merged_lengths[name] = length;
        stripe->lengths_elsewhere[name] = stripes->lengths[name] - length;
    }
    const unsigned usable =
        (unsigned)clamp_u64(stripe_total(stripe) / ENTRIES_A_STRIPE, 1, stripes_count(stripes));
    if (usable != atomic_load(&stripes->usable))
        atomic_store(&stripes->usable, usable);
}

void stripe_merge(struct stripes *stripes, struct stripe *stripe, bool wait)
{
    struct storage *const storage = &stripe->storage;
    /* The shared copy can pass from core to core only so often. */
    stripe->until_merge = MERGE_PERIOD * (int)(stripes_count(stripes) / 8 + 1);
    if (wait)
        latch_lock(&stripes->merging);
    else if (!latch_try_lock(&stripes->merging))
        return;
    policy_merge(&stripes->policy, &stripe->policy, &stripe->merged_policy);
    merge_lengths(stripes, stripe);
    latch_unlock(&stripes->merging);
    stripe->merged_policy = stripe->policy;

    for (enum queue_name name = PROBATION; name <= MAIN; name++) {
        const struct segment *const oldest = queues_oldest(storage, name);
        /* Relaxed: it is a hint, which is checked under the lock. */
        atomic_store_explicit(&stripe->oldest[name], oldest ? oldest->stamp | HAS_ENTRIES : 0,
                              memory_order_relaxed);
    }
    /* What an earlier collection came too soon for is tried again. */
    storage->uncollected += storage->pending / 16;
    storage->has_deferred_work |= stripe_should_collect(stripes, stripe) ||
                                  index_needs_sweep(stripes->index) ||
                                  index_is_oversized(stripes->index, stripe_total(stripe));
}

bool stripe_should_collect(const struct stripes *stripes, const struct stripe *stripe)
{
    return stripe->storage.uncollected + stripe->retired_tables.bytes >=
           32 * KIB + 4 * KIB * stripes_count(stripes) + 32 * pins_count();
}

void stripe_collect(struct stripes *stripes, struct stripe *stripe, struct collection *collection)
{
    latch_lock(&stripe->storage.latch);
    const struct retired_tables tables =
        retired_tables_take(&stripe->retired_tables, collection->hazards, collection->most);
    latch_unlock(&stripe->storage.latch);
    retired_tables_free(tables);
    collection->sweeps = atomic_load(&stripes->index->sweeps);
    limbo_collect(&stripe->storage, collection);
}

void stripe_collect_now(struct stripes *stripes, struct stripe *stripe)
{
    const uint64_t epoch = atomic_load(&stripes->domain->epoch);
    struct hazards hazards;
    hazards_scan(&hazards, stripes->domain);
    latch_lock(&stripe->storage.latch);
    const bool stalled = hazards.oldest_epoch < epoch && hazards.oldest_epoch == stripe->stalled_at;
    stripe->stalled_at = hazards.oldest_epoch;
    stripe->storage.uncollected = 0;
    latch_unlock(&stripe->storage.latch);
    if (!stalled)
        stripe_collect(stripes, stripe,
                       &(struct collection){.hazards = &hazards,
                                            .most = FREED_BY_A_WRITER + pins_count() / 256});
    hazards_free(&hazards);
}

void stripes_recall(struct stripes *stripes)
{
    for (size_t name = 0; name < QUOTA_NAMES; name++)
        atomic_store(&stripes->quotas[name].is_tight, true);
    for (unsigned i = 0; i < stripes_count(stripes); i++) {
        struct stripe *const stripe = stripes->all[i];
        latch_lock(&stripe->storage.latch);
        for (size_t name = 0; name < QUOTA_NAMES; name++)
            quota_give_back(&stripes->quotas[name], &stripe->leases[name]);
        stripe_merge(stripes, stripe, true);
        latch_unlock(&stripe->storage.latch);
    }
}

void stripes_recount(struct stripes *stripes)
{
    uint64_t cost = 0;
    for (unsigned i = 0; i < stripes_count(stripes); i++)
        cost += stripes->all[i]->net.cost + stripes->all[i]->leases[QUOTA_COST];
    atomic_store(&stripes->quotas[QUOTA_COST].granted, cost);
}

/* The stripes are not read at one instant, so room that passes between two may count twice. */
static uint64_t within(const struct quota *quota, uint64_t sum)
{
    const uint64_t granted = atomic_load(&quota->granted);
    return sum <= granted ? sum : sum - granted < -sum ? granted : 0;
}

struct measures stripes_measure(const struct stripes *stripes)
{
    struct measures sums = {0};
    for (unsigned i = 0; i < stripes_count(stripes); i++) {
        struct stripe *const stripe = stripes->all[i];
        latch_lock(&stripe->storage.latch);
        totals_add(&sums.live, stripe->net);
        sums.value_bytes += stripe->storage.value_bytes;
        sums.offered_bytes += stripe->storage.offered_bytes;
        sums.object_segments += stripe->storage.object_segments;
        sums.notices += notices_waiting(&stripe->storage);
        sums.builds += stripe->builds;
        for (size_t reason = 0; reason < REASON_COUNT; reason++)
            sums.evictions[reason] += stripe->evictions[reason];
        latch_unlock(&stripe->storage.latch);
    }
    sums.live.entries = within(&stripes->quotas[QUOTA_COUNT], sums.live.entries);
    sums.live.cost = within(&stripes->quotas[QUOTA_COST], sums.live.cost);
    sums.live.bytes = (int64_t)sums.live.bytes < 0 ? 0 : sums.live.bytes;
    return sums;
}

size_t stripes_entries(const struct stripes *stripes)
{
    uint64_t sum = 0;
    for (unsigned i = 0; i < stripes_count(stripes); i++)
        sum += atomic_load(&stripes->all[i]->published_entries);
    return within(&stripes->quotas[QUOTA_COUNT], sum);
}
