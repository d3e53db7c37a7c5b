/*
 * Get-or-build. The builder writes into a DEAD entry at the tail of probation, or into a segment
 * of its own, under the pin that then becomes the caller's ref.
 */
#include "cache/build.h"

#include <errno.h>

#include "base/log.h"
#include "cache/directory.h"
#include "cache/get.h"
#include "cache/queue.h"
#include "cache/store.h"
#include "os/clock.h"
#include "os/numbers.h"
#include "reclaim/reclaim.h"

void builds_supersede_all(purgeable_cache *cache)
{
    for (purgeable_build *build = LIST_FIRST(&cache->builds); build; build = LIST_NEXT(build, link))
        build->superseded = true;
}

/* Under the latch. A segment of its own is retired, unless it has been stored. */
static void drop_unused_segment(purgeable_build *build)
{
    if (build->reserved.segment && build->reserved.segment->state == SEGMENT_NEW)
        directory_retire(build->cache, build->reserved.segment);
    build->reserved = (struct spot){0};
}

static void give_up_reservation(purgeable_build *build)
{
    drop_unused_segment(build);
    if (build->pin)
        pin_free(build->pin);
    build->pin = NULL;
}

void builds_after_fork(purgeable_cache *cache)
{
    purgeable_build *next;
    for (purgeable_build *build = LIST_FIRST(&cache->builds); build; build = next) {
        next = LIST_NEXT(build, link);
        if (!pthread_equal(build->thread, pthread_self())) {
            LIST_REMOVE(build, link);
            give_up_reservation(build);
        }
    }
}

/* Returns the value's address, or NULL for lack of memory. */
static void *try_reserve(purgeable_build *build, const struct item *item, struct segment *single)
{
    purgeable_cache *const cache = build->cache;
    cache_lock(cache);
    give_up_reservation(build);
    struct pin *const pin = pin_find(build->reader);
    if (pin && !single)
        build->reserved = queue_append(cache, PROBATION, item);
    else if (pin && directory_add(cache, single))
        build->reserved = (struct spot){single, segment_entry(single, 0)};
    const struct spot spot = build->reserved;
    if (spot.entry) {
        build->pin = pin;
        pin_name(pin, build->hash);
        pin_hold(pin, cache->number, segment_place(spot.segment, spot.entry));
    }
    cache_unlock_quietly(cache);
    return spot.entry ? (void *)entry_item(spot.entry).value : NULL;
}

/* No callback may run here. One that wanted a key under construction would wait for ever. */
static void *reserve(purgeable_build *build, const struct item *item)
{
    struct segment *single = NULL;
    if (item_footprint(item) > PACKED_ENTRY_LIMIT && !(single = store_make_single(item, true)))
        return NULL;
    void *value;
    for (unsigned attempt = 0; !(value = try_reserve(build, item, single)); attempt++) {
        if (!reclaim_after_failure(PACKED_BYTES, attempt, true)) {
            if (single)
                segment_destroy(single);
            break;
        }
    }
    return value;
}

void *purgeable_build_reserve(purgeable_build *build, size_t size, uint64_t cost)
{
    if (!build) {
        log_misuse(__func__, EINVAL, "the build is NULL");
        return NULL;
    }
    const struct item item = {build->key, build->key_size, NULL, size, cost, false};
    const int error = store_check_size(&item);
    const uint64_t start = clock_now();
    void *const value = error ? NULL : reserve(build, &item);
    build->overhead += clock_now() - start;
    if (!value)
        errno = error ? error : ENOMEM;
    return value;
}

/* Under the latch, which it lets go of. */
static void end_build(purgeable_build *build)
{
    purgeable_cache *const cache = build->cache;
    give_up_reservation(build);
    LIST_REMOVE(build, link);
    build->cache = NULL;
    if (build->awaited) {
        atomic_fetch_add(&cache->builds_ended, 1);
        futex_wake_all(&cache->builds_ended);
    }
    cache_unlock(cache);
}

/* This also runs if the thread is cancelled in the builder, or that throws. */
static void end_failed_build(purgeable_build *const *running)
{
    if ((*running)->cache) {
        cache_lock((*running)->cache);
        end_build(*running);
    }
}

static int run_builder(purgeable_build *build, purgeable_builder *builder, void *context,
                       purgeable_ref *ref)
{
    __attribute__((cleanup(end_failed_build))) purgeable_build *const running = build;
    purgeable_cache *const cache = running->cache;
    errno = 0;
    const uint64_t start = clock_now();
    if (!builder(build, build->key, build->key_size, context))
        return errno ? errno : ENODATA;
    if (!build->reserved.entry) {
        log_misuse("purgeable_cache_get_or_build", EINVAL, "the builder reserved no memory");
        return EINVAL;
    }
    const uint8_t effort = policy_logarithm(saturating_sub(clock_now() - start, build->overhead));
    const struct item item = entry_item(build->reserved.entry);
    *ref = (purgeable_ref){item.value, item.value_size, {build->pin, NULL}};

    cache_lock(cache);
    /* If it cannot be stored, the caller has the value all the same. */
    if (!build->superseded)
        (void)store_commit(cache, build->hash, &item, build->reserved, effort);
    cache->builds_done++;
    build->pin = NULL;
    end_build(build);
    return 0;
}

static purgeable_build *find_rival(const purgeable_build *build)
{
    purgeable_build *rival = LIST_FIRST(&build->cache->builds);
    const struct item wanted = {.key = build->key, .key_size = build->key_size};
    while (rival &&
           (rival->hash != build->hash || !item_has_key(&wanted, rival->key, rival->key_size)))
        rival = LIST_NEXT(rival, link);
    return rival;
}

/* After a miss: returns 0 if this thread is to build, or EAGAIN if a get is worth trying again. */
static int take_turn(purgeable_build *build, bool has_empty_entry)
{
    purgeable_cache *const cache = build->cache;
    int error = 0;
    cache_lock(cache);
    const uint32_t ended = atomic_load(&cache->builds_ended);
    purgeable_build *const rival = find_rival(build);
    if (rival) {
        rival->awaited = true;
        error = pthread_equal(rival->thread, build->thread) ? EDEADLK : EAGAIN;
    } else {
        const struct spot spot = store_find(cache, build->hash, build->key, build->key_size).spot;
        if (spot.entry && !(has_empty_entry && spot.segment->kind == FOREIGN))
            error = EAGAIN;
        else
            LIST_INSERT_HEAD(&cache->builds, build, link);
    }
    /* Chores wait for the build's end: a callback that wanted this key now would find it taken. */
    cache_unlock_quietly(cache);
    if (rival && error == EAGAIN)
        futex_wait(&cache->builds_ended, ended);
    return error;
}

bool purgeable_cache_get_or_build(purgeable_cache *cache, const void *key, size_t key_size,
                                  purgeable_builder *builder, void *context, purgeable_ref *ref)
{
    struct reader *const reader = get_prepare(cache, key, key_size, ref, __func__);
    if (!reader)
        return false;
    if (!builder) {
        log_misuse(__func__, EINVAL, "the builder is NULL");
        return false;
    }
    if (key_size > PURGEABLE_CACHE_MAX_KEY) {
        errno = E2BIG;
        return false;
    }
    const uint64_t hash = cache_hash(cache, key, key_size);
    int error = get_uncounted(cache, reader, hash, key, key_size, ref);
    struct score *const score = &reader->scores[cache->number];
    score_add(error ? &score->misses : &score->hits);

    while (error == ENOENT || error == ENODATA) {
        purgeable_build build = {.key = key,
                                 .key_size = key_size,
                                 .hash = hash,
                                 .thread = pthread_self(),
                                 .cache = cache,
                                 .reader = reader};
        error = take_turn(&build, error == ENODATA);
        if (error == EDEADLK)
            log_misuse(__func__, EDEADLK, "the key is being built by this thread");
        if (error == 0) {
            error = run_builder(&build, builder, context, ref);
            break;
        }
        if (error == EAGAIN)
            error = get_uncounted(cache, reader, hash, key, key_size, ref);
    }
    if (error)
        errno = error;
    return !error;
}
