/*
 * The builds that are under way, by the hash of their keys. Keys that share a hash are treated
 * alike, which at worst costs a wait or a miss. Each bucket has a lock, which is taken only under
 * a stripe's, and last of all.
 *
 * A builder may leave by longjmp, of which nobody is told. So its flight, which is what others see
 * of it, is not on its stack. The call keeps a canary there, and a flight whose canary has been
 * overwritten may be reaped. A coroutine whose stack has been copied away looks the same, so a call
 * makes sure of its flight whenever the builder has run.
 */
#ifndef CACHE_INFLIGHT_H
#define CACHE_INFLIGHT_H

#include "cache/storage/storage.h"

#define INFLIGHT_BUCKETS 256

struct flight {
    /* These are fixed before it is entered. */
    uint64_t hash;
    const struct reader *reader; /* With `owners`, this names the builder's thread. */
    uint32_t owners;
    uint32_t canary;
    const _Atomic uint32_t *canary_at;
    uintptr_t frame;
    uint64_t begun_at;

    /* Under the bucket's lock. */
    struct flight *next;
    uint64_t serial; /* It tells this from a later flight in the same record. */
    uint32_t clears; /* The storage's count when it was entered. */
    bool superseded; /* The key has been written since, so the result must not be stored. */
    bool has_claim;  /* Others who want the key wait for it. */
    bool awaited;

    /* The builder's, which it changes under a stripe's lock. */
    struct pin *pin; /* On `reserved`, if there is one. */
    struct location reserved;
    bool owns_segment; /* The segment is NEW. */
    atomic_bool has_reserved;
};

struct inflight_bucket {
    struct latch latch;
    _Atomic uint32_t ends; /* Changes under the lock, and is waited on outside it. */
    struct flight *_Atomic first;
    uint64_t entered;
};

struct inflight {
    struct inflight_bucket *_Atomic buckets; /* NULL until the first build. */
    atomic_bool has_had_large;               /* A flight has had a segment of its own. */
};

/* NULL if there has been no build. */
static inline struct inflight_bucket *inflight_bucket(const struct inflight *inflight,
                                                      uint64_t hash)
{
    struct inflight_bucket *const buckets = atomic_load(&inflight->buckets);
    return buckets ? &buckets[hash % INFLIGHT_BUCKETS] : NULL;
}

/* Under no lock: a flight of this thread's, with the table ready for it; or NULL. */
struct flight *inflight_new_flight(struct inflight *inflight, struct reader *reader);
void inflight_free_flight(struct flight *flight);

void inflight_free(struct inflight *inflight);

/* These are called under the lock of `storage`, or else of any stripe. */

/*
 * Enters a flight and returns 0, unless the key is claimed: then EDEADLK if that is by a builder
 * that this call is inside of, or else EAGAIN, with the bucket's `ends` to wait on. A caller that
 * `has_waited` makes sure that the other builder is still there.
 */
int inflight_enter(struct inflight *inflight, struct storage *storage, struct flight *flight,
                   bool has_waited, uint32_t *ends);

/* Enters one in the place of another that was reaped. It may have missed a write to its key. */
void inflight_enter_superseded(struct inflight *inflight, struct flight *flight);

/* Whether a flight that was entered with that hash and serial is still there. */
bool inflight_has(const struct inflight *inflight, uint64_t hash, uint64_t serial);

/* Gives up what the flight has reserved. */
void inflight_unreserve(struct storage *storage, struct flight *flight);

/* The same, and takes it out. */
void inflight_leave(struct inflight *inflight, struct storage *storage, struct flight *flight);

bool inflight_is_superseded(const struct inflight *inflight, const struct storage *storage,
                            const struct flight *flight);

void inflight_supersede_slowly(struct inflight_bucket *bucket, uint64_t hash);

/* The key is being written. */
static inline void inflight_supersede(const struct inflight *inflight, uint64_t hash)
{
    struct inflight_bucket *const bucket = inflight_bucket(inflight, hash);
    if (__builtin_expect(bucket && atomic_load(&bucket->first), 0))
        inflight_supersede_slowly(bucket, hash);
}

enum reaping {
    REAP_JUMPED,        /* Those whose canaries are gone, if the stripe is free. */
    REAP_OTHER_THREADS, /* In the child of a fork. */
    REAP_ALL
};

/* Under no lock: ends some of the flights. */
void inflight_reap(const struct inflight *inflight, struct storage *storage, enum reaping reaping);

#endif
