/*
 * Get-or-build. The builder writes into a DEAD entry at the tail of probation, or into a segment
 * of its own, under the pin that then becomes the caller's ref. No callback runs while a key is
 * claimed, unless the builder causes it: one that wanted the key would wait for ever.
 */
#include "cache/delivery.h"
#include "cache/get.h"
#include "cache/index/chain.h"
#include "cache/put.h"
#include "os/clock.h"

/* A waiter makes sure this often, and then less and less often, that the builder is still there. */
#define FIRST_WAIT (50 * MILLISECOND)
#define LONGEST_WAIT (2 * SECOND)

/* One call that has missed, on its stack. All that it has is given up however it ends, longjmp
 * apart. */
struct purgeable_build {
    purgeable_cache *cache;
    uint64_t hash;
    const void *key;
    size_t key_size;
    uint64_t ttl;
    uint64_t overhead;    /* Time spent in reserve, which is no part of the value's cost. */
    uint64_t stated_time; /* Unless 0, it takes the place of the builder's run time. */
    bool replaces;        /* It is a put, and so is built whatever the key has. */
    bool has_reserved;
    int refusal; /* Why the value was not stored. */
    struct writer writer;

    struct flight *flight; /* NULL once it is known to have been reaped. */
    uint64_t serial;       /* The flight's, while that is entered; or else 0. */
    uintptr_t frame;
    _Atomic uint32_t canary;
};

static bool make_flight(purgeable_build *build)
{
    struct reader *const reader = reader_for(&build->cache->domain);
    struct flight *const flight =
        reader ? inflight_new_flight(&build->cache->inflight, reader) : NULL;
    if (!flight)
        return false;
    flight->hash = build->hash;
    flight->canary = atomic_load(&build->canary);
    flight->canary_at = &build->canary;
    flight->frame = build->frame;
    build->flight = flight;
    return true;
}

/* After the builder has run, and under any stripe's lock. From here on its canary is in place. */
static bool still_has_flight(purgeable_build *build)
{
    if (build->flight && !inflight_has(&build->cache->inflight, build->hash, build->serial)) {
        build->flight = NULL;
        build->serial = 0;
    }
    return build->flight != NULL;
}

/* Locks a stripe, and has a flight entered. Fails with neither. */
static bool begin_with_flight(purgeable_build *build, struct writer *writer)
{
    writer_begin(writer);
    if (still_has_flight(build))
        return true;
    writer_end(writer);
    if (!make_flight(build))
        return false;
    writer_begin(writer);
    inflight_enter_superseded(&build->cache->inflight, build->flight);
    build->serial = build->flight->serial;
    return true;
}

static struct location append(struct writer *writer, const struct item *item)
{
    struct segment *tail;
    for (unsigned pauses = writer->pauses; !(tail = writer_tail(writer, PROBATION, item));
         pauses = writer->pauses) {
        if (writer->pauses == pauses)
            return (struct location){0};
    }
    return segment_append(tail, item);
}

/* Returns the value's address, or NULL with the writer's `shortage` set. */
static void *try_reserve(purgeable_build *build, struct writer *writer, const struct item *item,
                         struct location single)
{
    struct reader *const reader = reader_for(&build->cache->domain);
    struct pin *const pin = reader ? pin_find(reader) : NULL;
    if (!pin || !begin_with_flight(build, writer)) {
        writer->shortage = ENOMEM;
        return NULL;
    }
    struct flight *const flight = build->flight;
    inflight_unreserve(&writer->own->storage, flight);
    const struct location at = single.entry ? single : append(writer, item);
    const struct item stored = at.entry ? entry_item(at.entry) : (struct item){0};
    build->has_reserved = at.entry != NULL;
    if (at.entry) {
        flight->reserved = at;
        flight->owns_segment = single.entry != NULL;
        flight->pin = pin;
        /* Relaxed: it is only a hint of what reaping would free. */
        atomic_store_explicit(&flight->has_reserved, true, memory_order_relaxed);
        pin_hold(pin, &build->cache->domain, location_place(at), entry_length(at.entry, &stored));
    }
    writer_end(writer);
    return (void *)stored.value;
}

static void *reserve(purgeable_build *build, struct writer *writer, const struct item *item)
{
    struct location single = {0};
    if (segment_kind_for(item) == SEGMENT_SINGLE &&
        !(single = put_write_single(writer, item, true)).entry)
        return NULL;
    if (single.entry && !atomic_load(&build->cache->inflight.has_had_large))
        atomic_store(&build->cache->inflight.has_had_large, true);
    void *value;
    for (unsigned attempt = 0; !(value = try_reserve(build, writer, item, single)); attempt++) {
        if (!put_relieve(writer, item, attempt, true)) {
            if (single.entry)
                directory_destroy_segment(&build->cache->directory, single.segment);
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
    const struct item item = {build->key, build->key_size,       NULL, size, cost,
                              false,      build->ttl ? NEVER : 0};
    const int error = put_check_size(&item);
    const uint64_t start = clock_now();
    struct writer writer = {.stripes = &build->cache->stripes};
    void *const value = error ? NULL : reserve(build, &writer, &item);
    build->writer.has_announced |= writer.has_announced;
    build->overhead += clock_now() - start;
    if (!value)
        errno = error ? error : ENOMEM;
    return value;
}

void purgeable_build_set_ttl(purgeable_build *build, uint64_t nanoseconds)
{
    if (build)
        build->ttl = nanoseconds;
    else
        log_misuse(__func__, EINVAL, "the build is NULL");
}

void purgeable_build_set_time(purgeable_build *build, uint64_t nanoseconds)
{
    if (build)
        build->stated_time = max_u64(nanoseconds, 1);
    else
        log_misuse(__func__, EINVAL, "the build is NULL");
}

static void leave(purgeable_build *build)
{
    if (build->serial == 0)
        return;
    if (!build->writer.own)
        writer_begin(&build->writer);
    inflight_leave(&build->cache->inflight, &build->writer.own->storage, build->flight);
    build->serial = 0;
}

static void end_call(purgeable_build *build)
{
    const bool builder_has_thrown = build->serial != 0;
    if (builder_has_thrown && !build->writer.own)
        writer_begin(&build->writer);
    if (builder_has_thrown && still_has_flight(build))
        leave(build);
    writer_end(&build->writer);
    if (builder_has_thrown && build->replaces)
        put_abandon(build->cache, build->key, build->key_size);
    if (build->flight)
        inflight_free_flight(build->flight);
}

/* The value was reserved before it had a lifetime, and so has no room for a deadline. */
static void store_copy(purgeable_build *build, struct insertion *insertion)
{
    struct writer *const writer = &build->writer;
    writer_end(writer);
    if (segment_kind_for(insertion->item) == SEGMENT_SINGLE)
        insertion->written = put_write_single(writer, insertion->item, true);
    writer_begin(writer);
    build->refusal =
        writer->shortage ? writer->shortage : put_commit(build->cache, writer, insertion);
    if (!build->refusal || !insertion->written.entry)
        return;
    writer_end(writer);
    directory_destroy_segment(&build->cache->directory, insertion->written.segment);
    writer_begin(writer);
}

static void store_in_place(purgeable_build *build, struct insertion *insertion)
{
    struct flight *const flight = build->flight;
    if (!flight->owns_segment) {
        const unsigned stripe =
            directory_stripe(&build->cache->directory, flight->reserved.segment->number);
        if (stripe != build->writer.own->storage.stripe)
            writer_switch(&build->writer, stripe);
        build->writer.roams = false;
    }
    insertion->written = flight->reserved;
    build->refusal = put_commit(build->cache, &build->writer, insertion);
    if (!build->refusal)
        flight->owns_segment = false;
}

/* The writer has begun. If the value cannot be stored, the caller has it all the same. */
static void store(purgeable_build *build, uint8_t effort, purgeable_ref *ref)
{
    struct flight *const flight = build->flight;
    struct item item = entry_item(flight->reserved.entry);
    const bool has_room = item.deadline != 0;
    item.deadline = build->ttl ? deadline_in(build->ttl) : item.deadline;
    struct insertion insertion = {.item = &item,
                                  .hash = build->hash,
                                  .flight = build->replaces ? NULL : flight,
                                  .pin = flight->pin,
                                  .effort = effort};
    (item.deadline && !has_room ? store_copy : store_in_place)(build, &insertion);
    if (insertion.stored)
        item = entry_item(insertion.stored);
    *ref = (purgeable_ref){item.value, item.value_size, {flight->pin, NULL}};
    build->writer.own->builds++;
    flight->pin = NULL;
}

static const char *name_of(const purgeable_build *build)
{
    return build->replaces ? "purgeable_cache_put_built" : "purgeable_cache_get_or_build";
}

static int run_builder(purgeable_build *build, purgeable_builder *builder, void *context,
                       purgeable_ref *ref)
{
    errno = 0;
    const uint64_t start = clock_now();
    const bool built = builder(build, build->key, build->key_size, context);
    const int failure = errno ? errno : ENODATA;
    const uint64_t measured = saturating_sub(clock_now() - start, build->overhead);
    writer_begin(&build->writer);
    const bool has_flight = still_has_flight(build);
    if (built && has_flight && build->has_reserved) {
        store(build, policy_logarithm(build->stated_time ? build->stated_time : measured), ref);
        return 0;
    }
    leave(build);
    if (!built)
        return failure;
    writer_end(&build->writer);
    const int error = build->has_reserved ? ECANCELED : EINVAL;
    log_misuse(name_of(build), error,
               build->has_reserved ? "the builder's stack was moved after it had reserved memory"
                                   : "the builder reserved no memory");
    return error;
}

/* Returns 0 if this thread is to build, EAGAIN if a get is worth trying again, or EDEADLK. */
static int take_turn(purgeable_build *build, bool has_empty_entry, uint64_t *wait)
{
    purgeable_cache *const cache = build->cache;
    struct writer *const writer = &build->writer;
    uint32_t ends;
    writer_begin(writer);
    const int error =
        inflight_enter(&cache->inflight, &writer->own->storage, build->flight, *wait > 0, &ends);
    build->serial = error ? 0 : build->flight->serial;
    if (!error && !build->replaces) {
        /* A put that has the chain has not seen this build, and must be found now. */
        chain_pass(&cache->index, build->hash);
        const struct location at = writer_find(writer, build->hash, build->key, build->key_size).at;
        if (at.entry && !(has_empty_entry && at.segment->holds_objects) &&
            !deadline_has_passed(entry_item(at.entry).deadline))
            leave(build);
    }
    writer_end(writer);
    if (error == EAGAIN) {
        *wait = clamp_u64(*wait * 2, FIRST_WAIT, LONGEST_WAIT);
        futex_wait_for(&inflight_bucket(&cache->inflight, build->hash)->ends, ends, *wait);
    }
    return error ? error : build->serial ? 0 : EAGAIN;
}

static void release_if_unwinding(purgeable_ref *const *ref)
{
    purgeable_cache_release(*ref);
}

/* `model` has the cache and the key, and `error` is the get's. */
__attribute__((noinline)) static int build_missing(const purgeable_build *model, int error,
                                                   purgeable_builder *builder, void *context,
                                                   purgeable_ref *ref)
{
    purgeable_cache *const cache = model->cache;
    __attribute__((cleanup(end_call))) purgeable_build build = *model;
    build.ttl = atomic_load(&cache->stripes.ttl);
    build.writer.stripes = &cache->stripes;
    build.frame = (uintptr_t)__builtin_frame_address(0);
    atomic_init(&build.canary, (uint32_t)(build.hash >> 24) | 1);
    if (!make_flight(&build))
        return ENOMEM;

    for (uint64_t wait = 0; error == ENOENT || error == ENODATA;) {
        error = take_turn(&build, error == ENODATA, &wait);
        if (error == EDEADLK)
            log_misuse(name_of(&build), EDEADLK, "the key is being built by this thread");
        if (error == 0) {
            error = run_builder(&build, builder, context, ref);
            break;
        }
        if (error == EAGAIN)
            error = build.replaces
                        ? ENOENT
                        : get_uncounted(cache, build.hash, build.key, build.key_size, ref);
    }
    leave(&build);
    __attribute__((cleanup(release_if_unwinding))) purgeable_ref *unreturned = ref;
    delivery_finish(cache, &build.writer);
    unreturned = NULL;
    return !error && build.replaces ? build.refusal : error;
}

static bool check(purgeable_cache *cache, const void *key, size_t key_size,
                  purgeable_builder *builder, purgeable_ref *ref, const char *call)
{
    if (!get_prepare(cache, key, key_size, ref, call))
        return false;
    if (!builder)
        log_misuse(call, EINVAL, "the builder is NULL");
    else if (key_size > PURGEABLE_CACHE_MAX_KEY)
        errno = E2BIG;
    return builder && key_size <= PURGEABLE_CACHE_MAX_KEY;
}

bool purgeable_cache_get_or_build(purgeable_cache *cache, const void *key, size_t key_size,
                                  purgeable_builder *builder, void *context, purgeable_ref *ref)
{
    if (!check(cache, key, key_size, builder, ref, __func__))
        return false;
    const uint64_t hash = cache_hash(cache, key, key_size);
    int error = get_uncounted(cache, hash, key, key_size, ref);
    get_count(cache, !error);
    if (error == ENOENT || error == ENODATA)
        error = build_missing(
            &(purgeable_build){.hash = hash, .cache = cache, .key = key, .key_size = key_size},
            error, builder, context, ref);
    if (error)
        errno = error;
    return !error;
}

int purgeable_cache_put_built(purgeable_cache *cache, const void *key, size_t key_size,
                              purgeable_builder *builder, void *context)
{
    if (!cache_check(cache, key, key_size, __func__))
        return -1;
    purgeable_ref ref;
    if (!check(cache, key, key_size, builder, &ref, __func__))
        return put_fail(cache, key, key_size, errno);
    const int error = build_missing(&(purgeable_build){.hash = cache_hash(cache, key, key_size),
                                                       .cache = cache,
                                                       .key = key,
                                                       .key_size = key_size,
                                                       .replaces = true},
                                    ENOENT, builder, context, &ref);
    purgeable_cache_release(&ref);
    return error ? put_fail(cache, key, key_size, error) : 0;
}
