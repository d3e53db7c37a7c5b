#include "cache/inflight.h"

#include <errno.h>

#include "cache/storage/limbo.h"
#include "heap/meta.h"

purgeable_build *inflight_new_build(struct inflight *inflight, struct reader *reader)
{
    if (!atomic_load(&inflight->buckets)) {
        struct inflight_bucket *const buckets = meta_alloc(INFLIGHT_BUCKETS * sizeof *buckets);
        struct inflight_bucket *none = NULL;
        if (!buckets)
            return NULL;
        if (!atomic_compare_exchange_strong(&inflight->buckets, &none, buckets))
            meta_free(buckets);
    }
    purgeable_build *const build =
        reader->spare ? reader->spare : meta_alloc_aligned(sizeof *build, 64);
    reader->spare = NULL;
    if (build)
        *build = (purgeable_build){.reader = reader, .owners = atomic_load(&reader->owners)};
    return build;
}

void inflight_free_build(purgeable_build *build)
{
    if (this_reader && !this_reader->spare)
        this_reader->spare = build;
    else
        meta_free(build);
}

void inflight_free(struct inflight *inflight)
{
    meta_free(atomic_load(&inflight->buckets));
}

void inflight_unreserve(struct storage *storage, purgeable_build *build)
{
    if (build->owns_segment)
        limbo_retire(storage, build->reserved.segment);
    if (build->pin)
        pin_free(build->pin);
    build->pin = NULL;
    build->reserved = (struct location){0};
    build->owns_segment = false;
}

static void give_up_claim(struct inflight_bucket *bucket, purgeable_build *build)
{
    if (build->awaited) {
        atomic_fetch_add(&bucket->ends, 1);
        futex_wake_all(&bucket->ends);
    }
    build->has_claim = build->awaited = false;
}

static void take_out(struct inflight_bucket *bucket, struct storage *storage,
                     purgeable_build *build)
{
    purgeable_build *before = atomic_load(&bucket->first);
    if (before == build) {
        atomic_store(&bucket->first, build->next);
    } else {
        while (before->next != build)
            before = before->next;
        before->next = build->next;
    }
    give_up_claim(bucket, build);
    inflight_unreserve(storage, build);
}

static void reap(struct inflight_bucket *bucket, struct storage *storage, purgeable_build *build)
{
    take_out(bucket, storage, build);
    meta_free(build);
}

static bool thread_has_ended(const purgeable_build *build)
{
    return atomic_load(&build->reader->owners) != build->owners;
}

static bool is_this_threads(const purgeable_build *build)
{
    return build->reader == this_reader && !thread_has_ended(build);
}

/* The stack may have been unmapped, so the kernel is asked to read it. */
static bool has_jumped(const purgeable_build *build)
{
    return !futex_may_hold(build->canary_at, build->canary);
}

/*
 * An intact canary proves nothing: the builder may have jumped, or may be a coroutine that will go
 * on. Its memory is then left alone, but nobody is to wait for it if it cannot be running now.
 */
static int contend(struct inflight_bucket *bucket, struct storage *storage, purgeable_build *rival,
                   const purgeable_build *build, bool has_waited)
{
    const bool same_thread = is_this_threads(rival);
    if ((same_thread || has_waited) && has_jumped(rival)) {
        reap(bucket, storage, rival);
        return 0;
    }
    if (same_thread ? build->frame >= rival->frame : thread_has_ended(rival)) {
        give_up_claim(bucket, rival);
        return 0;
    }
    rival->awaited |= !same_thread;
    return same_thread ? EDEADLK : EAGAIN;
}

int inflight_enter(struct inflight *inflight, struct storage *storage, purgeable_build *build,
                   bool has_waited, uint32_t *ends)
{
    struct inflight_bucket *const bucket = inflight_bucket(inflight, build->hash);
    int error = 0;
    latch_lock(&bucket->latch);
    for (purgeable_build *other = atomic_load(&bucket->first), *next; other && !error;
         other = next) {
        next = other->next;
        if (other->canary_at == build->canary_at)
            reap(bucket, storage, other);
        else if (other->hash == build->hash && other->has_claim)
            error = contend(bucket, storage, other, build, has_waited);
    }
    *ends = atomic_load(&bucket->ends);
    if (!error) {
        build->next = atomic_load(&bucket->first);
        build->clears = storage->clears;
        build->has_claim = true;
        build->superseded = false;
        atomic_store(&bucket->first, build);
    }
    latch_unlock(&bucket->latch);
    return error;
}

void inflight_leave(struct inflight *inflight, struct storage *storage, purgeable_build *build)
{
    struct inflight_bucket *const bucket = inflight_bucket(inflight, build->hash);
    latch_lock(&bucket->latch);
    take_out(bucket, storage, build);
    latch_unlock(&bucket->latch);
}

bool inflight_is_superseded(const struct inflight *inflight, const struct storage *storage,
                            const purgeable_build *build)
{
    struct inflight_bucket *const bucket = inflight_bucket(inflight, build->hash);
    latch_lock(&bucket->latch);
    const bool superseded = build->superseded || build->clears != storage->clears;
    latch_unlock(&bucket->latch);
    return superseded;
}

/* A thread that writes a key that it has claimed has either jumped, or has no use for the claim. */
void inflight_supersede_slowly(struct inflight_bucket *bucket, uint64_t hash)
{
    latch_lock(&bucket->latch);
    for (purgeable_build *build = atomic_load(&bucket->first); build; build = build->next) {
        build->superseded |= build->hash == hash;
        if (build->hash == hash && is_this_threads(build))
            give_up_claim(bucket, build);
    }
    latch_unlock(&bucket->latch);
}

static bool is_due(const purgeable_build *build, enum reaping reaping)
{
    return reaping == REAP_JUMPED ? has_jumped(build)
                                  : reaping == REAP_ALL || !is_this_threads(build);
}

void inflight_reap(const struct inflight *inflight, struct storage *storage, enum reaping reaping)
{
    for (size_t i = 0; i < INFLIGHT_BUCKETS && inflight_bucket(inflight, i); i++) {
        struct inflight_bucket *const bucket = inflight_bucket(inflight, i);
        if (!atomic_load(&bucket->first))
            continue;
        latch_lock(&storage->latch);
        latch_lock(&bucket->latch);
        for (purgeable_build *build = atomic_load(&bucket->first), *next; build; build = next) {
            next = build->next;
            if (is_due(build, reaping))
                reap(bucket, storage, build);
        }
        latch_unlock(&bucket->latch);
        latch_unlock(&storage->latch);
    }
}
