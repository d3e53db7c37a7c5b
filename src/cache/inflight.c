#include "cache/inflight.h"

#include <errno.h>

#include "cache/storage/limbo.h"
#include "heap/meta.h"
#include "os/clock.h"

/* A flight that has reserved nothing is spared for so long, if it is among its bucket's newest. */
#define SPARED_FOR (60 * SECOND)
#define SPARED_IN_BUCKET 8

struct flight *inflight_new_flight(struct inflight *inflight, struct reader *reader)
{
    if (!atomic_load(&inflight->buckets)) {
        struct inflight_bucket *const buckets = meta_alloc(INFLIGHT_BUCKETS * sizeof *buckets);
        struct inflight_bucket *none = NULL;
        if (!buckets)
            return NULL;
        if (!atomic_compare_exchange_strong(&inflight->buckets, &none, buckets))
            meta_free(buckets);
    }
    struct flight *const flight =
        reader->spare ? reader->spare : meta_alloc_aligned(sizeof *flight, 64);
    reader->spare = NULL;
    if (flight)
        *flight = (struct flight){
            .reader = reader, .owners = atomic_load(&reader->owners), .begun_at = clock_coarse()};
    return flight;
}

void inflight_free_flight(struct flight *flight)
{
    if (this_reader && !this_reader->spare)
        this_reader->spare = flight;
    else
        meta_free(flight);
}

void inflight_free(struct inflight *inflight)
{
    meta_free(atomic_load(&inflight->buckets));
}

void inflight_unreserve(struct storage *storage, struct flight *flight)
{
    if (flight->owns_segment)
        limbo_retire(storage, flight->reserved.segment);
    if (flight->pin)
        pin_free(flight->pin);
    flight->pin = NULL;
    flight->reserved = (struct location){0};
    flight->owns_segment = false;
}

static void give_up_claim(struct inflight_bucket *bucket, struct flight *flight)
{
    if (flight->awaited) {
        atomic_fetch_add(&bucket->ends, 1);
        futex_wake_all(&bucket->ends);
    }
    flight->has_claim = flight->awaited = false;
}

static void take_out(struct inflight_bucket *bucket, struct storage *storage, struct flight *flight)
{
    struct flight *before = atomic_load(&bucket->first);
    if (before == flight) {
        atomic_store(&bucket->first, flight->next);
    } else {
        while (before->next != flight)
            before = before->next;
        before->next = flight->next;
    }
    give_up_claim(bucket, flight);
    inflight_unreserve(storage, flight);
}

static void reap(struct inflight_bucket *bucket, struct storage *storage, struct flight *flight)
{
    take_out(bucket, storage, flight);
    meta_free(flight);
}

static bool thread_has_ended(const struct flight *flight)
{
    return atomic_load(&flight->reader->owners) != flight->owners;
}

static bool is_this_threads(const struct flight *flight)
{
    return flight->reader == this_reader && !thread_has_ended(flight);
}

/* The stack may have been unmapped, so the kernel is asked to read it. */
static bool has_jumped(const struct flight *flight)
{
    return !futex_may_hold(flight->canary_at, flight->canary);
}

/* It may be a coroutine's, whose value could then not be stored. */
static bool is_spared(const struct flight *flight, unsigned newer)
{
    return !atomic_load(&flight->has_reserved) && newer < SPARED_IN_BUCKET &&
           clock_coarse() - flight->begun_at < SPARED_FOR;
}

/*
 * An intact canary proves nothing: the builder may have jumped, or may be a coroutine that will go
 * on. Its memory is then left alone, but nobody is to wait for it if it cannot be running now.
 */
static int contend(struct inflight_bucket *bucket, struct storage *storage, struct flight *rival,
                   const struct flight *flight, bool has_waited)
{
    const bool same_thread = is_this_threads(rival);
    const bool is_gone =
        rival->canary_at == flight->canary_at || ((same_thread || has_waited) && has_jumped(rival));
    if (is_gone && !is_spared(rival, 0)) {
        reap(bucket, storage, rival);
        return 0;
    }
    if (is_gone || (same_thread ? flight->frame >= rival->frame : thread_has_ended(rival))) {
        give_up_claim(bucket, rival);
        return 0;
    }
    rival->awaited |= !same_thread;
    return same_thread ? EDEADLK : EAGAIN;
}

static void put_in(struct inflight_bucket *bucket, struct flight *flight)
{
    flight->next = atomic_load(&bucket->first);
    flight->serial = ++bucket->entered;
    atomic_store(&bucket->first, flight);
}

int inflight_enter(struct inflight *inflight, struct storage *storage, struct flight *flight,
                   bool has_waited, uint32_t *ends)
{
    struct inflight_bucket *const bucket = inflight_bucket(inflight, flight->hash);
    int error = 0;
    unsigned newer = 0;
    latch_lock(&bucket->latch);
    for (struct flight *other = atomic_load(&bucket->first), *next; other && !error; other = next) {
        next = other->next;
        const bool may_go = !is_spared(other, newer++);
        if (may_go && other->canary_at == flight->canary_at)
            reap(bucket, storage, other);
        else if (other->hash == flight->hash && other->has_claim)
            error = contend(bucket, storage, other, flight, has_waited);
    }
    *ends = atomic_load(&bucket->ends);
    if (!error) {
        flight->clears = storage->clears;
        flight->has_claim = true;
        flight->superseded = false;
        put_in(bucket, flight);
    }
    latch_unlock(&bucket->latch);
    return error;
}

void inflight_enter_superseded(struct inflight *inflight, struct flight *flight)
{
    struct inflight_bucket *const bucket = inflight_bucket(inflight, flight->hash);
    latch_lock(&bucket->latch);
    flight->superseded = true;
    put_in(bucket, flight);
    latch_unlock(&bucket->latch);
}

bool inflight_has(const struct inflight *inflight, uint64_t hash, uint64_t serial)
{
    struct inflight_bucket *const bucket = inflight_bucket(inflight, hash);
    latch_lock(&bucket->latch);
    const struct flight *flight = atomic_load(&bucket->first);
    while (flight && flight->serial != serial)
        flight = flight->next;
    latch_unlock(&bucket->latch);
    return flight != NULL;
}

void inflight_leave(struct inflight *inflight, struct storage *storage, struct flight *flight)
{
    struct inflight_bucket *const bucket = inflight_bucket(inflight, flight->hash);
    latch_lock(&bucket->latch);
    take_out(bucket, storage, flight);
    latch_unlock(&bucket->latch);
}

bool inflight_is_superseded(const struct inflight *inflight, const struct storage *storage,
                            const struct flight *flight)
{
    struct inflight_bucket *const bucket = inflight_bucket(inflight, flight->hash);
    latch_lock(&bucket->latch);
    const bool superseded = flight->superseded || flight->clears != storage->clears;
    latch_unlock(&bucket->latch);
    return superseded;
}

/* A thread that writes a key that it has claimed has either jumped, or has no use for the claim. */
void inflight_supersede_slowly(struct inflight_bucket *bucket, uint64_t hash)
{
    latch_lock(&bucket->latch);
    for (struct flight *flight = atomic_load(&bucket->first); flight; flight = flight->next) {
        flight->superseded |= flight->hash == hash;
        if (flight->hash == hash && is_this_threads(flight))
            give_up_claim(bucket, flight);
    }
    latch_unlock(&bucket->latch);
}

static bool is_due(const struct flight *flight, unsigned newer, enum reaping reaping)
{
    return reaping == REAP_JUMPED ? !is_spared(flight, newer) && has_jumped(flight)
                                  : reaping == REAP_ALL || !is_this_threads(flight);
}

void inflight_reap(const struct inflight *inflight, struct storage *storage, enum reaping reaping)
{
    for (size_t i = 0; i < INFLIGHT_BUCKETS && inflight_bucket(inflight, i); i++) {
        struct inflight_bucket *const bucket = inflight_bucket(inflight, i);
        if (!atomic_load(&bucket->first))
            continue;
        if (reaping != REAP_JUMPED)
            latch_lock(&storage->latch);
        else if (!latch_try_lock(&storage->latch))
            continue;
        latch_lock(&bucket->latch);
        unsigned newer = 0;
        for (struct flight *flight = atomic_load(&bucket->first), *next; flight; flight = next) {
            next = flight->next;
            if (is_due(flight, newer++, reaping))
                reap(bucket, storage, flight);
        }
        latch_unlock(&bucket->latch);
        latch_unlock(&storage->latch);
    }
}
