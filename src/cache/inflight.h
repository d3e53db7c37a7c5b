/*
 * The builds that are under way, by the hash of their keys. Keys that share a hash are treated
 * alike, which at worst costs a wait or a miss. Each bucket has a lock, which is taken only under
 * a stripe's, and last of all.
 *
 * A builder may leave by longjmp, of which nobody is told. So a build is not on its stack. The call
 * keeps a canary there instead, and a build whose canary has been overwritten is over.
 */
#ifndef CACHE_INFLIGHT_H
#define CACHE_INFLIGHT_H

#include <purgeable/cache.h>

#include "cache/storage/storage.h"

#define INFLIGHT_BUCKETS 256

struct purgeable_build {
    /* These are fixed before it is entered. */
    uint64_t hash;
    const struct reader *reader; /* With `owners`, this names the builder's thread. */
    uint32_t owners;
    uint32_t canary;
    const _Atomic uint32_t *canary_at;
    uintptr_t frame;

    /* Under the bucket's lock. */
    purgeable_build *next;
    uint32_t clears; /* The storage's count when it was entered. */
    bool superseded; /* The key has been written since, so the result must not be stored. */
    bool has_claim;  /* Others who want the key wait for it. */
    bool awaited;

    /* The builder's, which it changes under a stripe's lock. */
    struct pin *pin; /* On `reserved`, if there is one. */
    struct location reserved;
    bool owns_segment; /* The segment is NEW. */

    /* The builder's alone. */
    purgeable_cache *cache;
    const void *key;
    size_t key_size;
    uint64_t ttl;
    bool replaces;        /* It is a put, and so is built whatever the key has. */
    bool has_announced;   /* See struct writer. */
    uint64_t overhead;    /* Time spent in reserve, which is no part of the value's cost. */
    uint64_t stated_time; /* Unless 0, it takes the place of the builder's run time. */
};

struct inflight_bucket {
    struct latch latch;
    _Atomic uint32_t ends; /* Changes under the lock, and is waited on outside it. */
    purgeable_build *_Atomic first;
};

struct inflight {
    struct inflight_bucket *_Atomic buckets; /* NULL until the first build. */
};

/* NULL if there has been no build. */
static inline struct inflight_bucket *inflight_bucket(const struct inflight *inflight,
                                                      uint64_t hash)
{
    struct inflight_bucket *const buckets = atomic_load(&inflight->buckets);
    return buckets ? &buckets[hash % INFLIGHT_BUCKETS] : NULL;
}

/* Under no lock: a zeroed build, with the table ready for it; or NULL. */
purgeable_build *inflight_new_build(struct inflight *inflight, struct reader *reader);
void inflight_free_build(purgeable_build *build);

void inflight_free(struct inflight *inflight);

/* These five are called under the lock of `storage`, or else of any stripe. */

/*
 * Enters a build and returns 0, unless the key is claimed: then EDEADLK if that is by a builder
 * that this call is inside of, or else EAGAIN, with the bucket's `ends` to wait on. A caller that
 * `has_waited` makes sure that the other builder is still there.
 */
int inflight_enter(struct inflight *inflight, struct storage *storage, purgeable_build *build,
                   bool has_waited, uint32_t *ends);

/* Gives up what the build has reserved. */
void inflight_unreserve(struct storage *storage, purgeable_build *build);

/* The same, and takes the build out. */
void inflight_leave(struct inflight *inflight, struct storage *storage, purgeable_build *build);

bool inflight_is_superseded(const struct inflight *inflight, const struct storage *storage,
                            const purgeable_build *build);

void inflight_supersede_slowly(struct inflight_bucket *bucket, uint64_t hash);

/* The key is being written. */
static inline void inflight_supersede(const struct inflight *inflight, uint64_t hash)
{
    struct inflight_bucket *const bucket = inflight_bucket(inflight, hash);
    if (__builtin_expect(bucket && atomic_load(&bucket->first), 0))
        inflight_supersede_slowly(bucket, hash);
}

enum reaping {
    REAP_JUMPED,        /* Those whose canaries are gone. */
    REAP_OTHER_THREADS, /* In the child of a fork. */
    REAP_ALL
};

/* Under no lock: ends some of the builds. */
void inflight_reap(const struct inflight *inflight, struct storage *storage, enum reaping reaping);

#endif
