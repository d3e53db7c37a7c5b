/*
 * A cache's write side is striped by thread, not by key, so that a put stays on cache lines that
 * its own core has. Each stripe has a lock, a storage, leases on the limits and a replica of the
 * policy. A cache starts with one, and a large one gets more as threads collide.
 *
 * A slot that leads into a stripe's storage changes only under that stripe's lock. Stripes are
 * locked in rising order, before any bucket of the index.
 */
#ifndef CACHE_STRIPES_STRIPES_H
#define CACHE_STRIPES_STRIPES_H

#include <purgeable/cache.h>

#include "base/patience.h"
#include "cache/index/resize.h"
#include "cache/storage/limbo.h"
#include "cache/stripes/quota.h"

#define STRIPE_LIMIT 64
/* A stripe has segments half full and half evicted, and its order is only roughly the cache's. */
#define ENTRIES_A_STRIPE 4096
#define REASON_COUNT (PURGEABLE_EVICTED_EXPIRED + 1)
/* In `oldest`: the queue is not empty. */
#define HAS_ENTRIES 1U

struct stripe {
    /* Its latch is the stripe's lock, which guards all that is not atomic. */
    _Alignas(64) struct storage storage;

    _Alignas(64) struct writer_pin pin;
    /* What has been put under this lock, less what has been taken out, wherever it was stored. */
    struct totals net;
    _Atomic uint64_t published_entries; /* net.entries, as of the last unlock. */
    uint64_t leases[QUOTA_NAMES];

    struct policy policy;
    size_t lengths_elsewhere[2]; /* As of the last merge. */
    int until_merge;
    int until_balance;
    unsigned next_to_compare;
    uint64_t evictions[REASON_COUNT];
    uint64_t builds;

    struct policy merged_policy;
    size_t merged_lengths[2];
    struct retired_tables retired_tables;
    uint64_t stalled_at; /* The oldest epoch that the last collection found in use. */

    /* For the others: the stamp at the head of each queue, as of the last merge. */
    _Alignas(64) _Atomic uint32_t oldest[2];
};

struct stripes {
    /* Every writer reads these, and they seldom change. */
    struct index *index;
    struct directory *directory;
    struct domain *domain;
    uint64_t seed;
    atomic_uint count;
    atomic_uint usable;                    /* A cache that has shrunk leaves the rest to drain. */
    purgeable_eviction_callback *callback; /* It changes under every stripe's lock. */
    void *callback_context;
    _Atomic uint64_t ttl;
    atomic_bool keeps_discarded;
    atomic_bool has_had_objects;
    struct stripe *all[STRIPE_LIMIT];

    _Alignas(64) struct quota quotas[QUOTA_NAMES];
    _Alignas(64) _Atomic uint32_t mature; /* Readers load it; see policy.h. */

    /* What the replicas are merged into. Its lock comes after any stripe's. */
    _Alignas(64) struct latch merging;
    struct policy policy;
    size_t lengths[2];

    _Alignas(64) struct latch growing; /* It comes before any stripe's. */
    atomic_uint collisions;
    struct patience patience;

    struct stripe first;
};

/* `stripes` starts as zeros. */
void stripes_init(struct stripes *stripes, struct index *index, struct directory *directory,
                  struct domain *domain, uint64_t seed);
void stripes_free(struct stripes *stripes);

static inline unsigned stripes_count(const struct stripes *stripes)
{
    return atomic_load(&stripes->count);
}

/* The stripe that the calling thread last found free, in any cache. */
extern THREAD_LOCAL uint8_t preferred_stripe;

struct stripe *stripes_lock_another(struct stripes *stripes);

static inline struct stripe *stripes_lock_any(struct stripes *stripes)
{
    const unsigned usable = atomic_load(&stripes->usable);
    struct stripe *const stripe =
        stripes->all[preferred_stripe < usable ? preferred_stripe : preferred_stripe % usable];
    return latch_try_lock(&stripe->storage.latch) ? stripe : stripes_lock_another(stripes);
}

/* A bit for each stripe whose holder has been preempted, unless that is all of them. */
uint64_t stripes_stuck(const struct stripes *stripes);

void stripes_lock_all(struct stripes *stripes);
void stripes_unlock_all(struct stripes *stripes);

/* Under every stripe's lock: the policy forgets what it has learnt. */
void stripes_reset_policy(struct stripes *stripes);

/* Under its lock: the entries in one queue of the whole cache, as far as the stripe knows. */
static inline size_t stripe_length(const struct stripe *stripe, enum queue_name name)
{
    return stripe->storage.lengths[name] + stripe->lengths_elsewhere[name];
}

struct lengths {
    size_t of[2];
};

static inline struct lengths stripe_lengths(const struct stripe *stripe)
{
    return (struct lengths){{stripe_length(stripe, PROBATION), stripe_length(stripe, MAIN)}};
}

static inline size_t stripe_total(const struct stripe *stripe)
{
    return stripe_length(stripe, PROBATION) + stripe_length(stripe, MAIN);
}

/* Under its lock: shares what its replica has learnt. Unless it will `wait`, it may not. */
void stripe_merge(struct stripes *stripes, struct stripe *stripe, bool wait);

/* Under its lock: whether a collection has anything to look at. */
static inline bool stripe_has_retired(const struct stripe *stripe)
{
    return stripe->storage.limbo_length > 0 || stripe->retired_tables.newest;
}

/* Under its lock: whether enough is retired to pay for a scan of the pins. */
bool stripe_should_collect(const struct stripes *stripes, const struct stripe *stripe);

/* Under no lock: frees what nobody can be using. */
void stripe_collect(struct stripes *stripes, struct stripe *stripe, struct collection *collection);

/* A little of that, with a scan of its own. It does nothing while one slow reader holds all up. */
void stripe_collect_now(struct stripes *stripes, struct stripe *stripe);

/* Under no lock: takes back every lease, and merges every replica. */
void stripes_recall(struct stripes *stripes);

/* In the child of a fork: frees the room that puts on other threads had set aside. */
void stripes_recount(struct stripes *stripes);

struct measures {
    struct totals live;
    uint64_t value_bytes, offered_bytes, object_segments;
    uint64_t notices, builds;
    uint64_t evictions[REASON_COUNT];
};

/* Under no lock: the sums over the stripes, which are locked in turn. */
struct measures stripes_measure(const struct stripes *stripes);

/* The number of entries. It takes no lock. */
size_t stripes_entries(const struct stripes *stripes);

/* A key's hash. It is not inlined, so that xxHash's long paths are compiled once. */
uint64_t stripes_hash(const struct stripes *stripes, const void *key, size_t key_size);

#endif
