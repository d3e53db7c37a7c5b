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
    if (!pin) {
        writer->shortage = ENOMEM;
        return NULL;
    }
    writer_begin(writer);
    inflight_unreserve(&writer->own->storage, build);
    const struct location at = single.entry ? single : append(writer, item);
    const struct item stored = at.entry ? entry_item(at.entry) : (struct item){0};
    if (at.entry) {
        build->reserved = at;
        build->owns_segment = single.entry != NULL;
        build->pin = pin;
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
    build->has_announced |= writer.has_announced;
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

/* One call that has missed. All that it has is given up however it ends, longjmp apart. */
struct call {
    purgeable_build *build;
    struct writer writer;
    bool has_entered;
    int refusal; /* Why the value was not stored. */
    _Atomic uint32_t canary;
};

static void leave(struct call *call)
{
    if (!call->has_entered)
        return;
    if (!call->writer.own)
        writer_begin(&call->writer);
    inflight_leave(&call->build->cache->inflight, &call->writer.own->storage, call->build);
    call->has_entered = false;
    call->writer.has_announced |= call->build->has_announced;
}

static void end_call(struct call *call)
{
    purgeable_build *const build = call->build;
    const bool builder_has_thrown = call->has_entered;
    leave(call);
    writer_end(&call->writer);
    if (builder_has_thrown && build->replaces)
        put_abandon(build->cache, build->key, build->key_size);
    inflight_free_build(build);
}

/* The value was reserved before it had a lifetime, and so has no room for a deadline. */
static void store_copy(struct call *call, struct insertion *insertion)
{
    purgeable_cache *const cache = call->build->cache;
    if (segment_kind_for(insertion->item) == SEGMENT_SINGLE)
        insertion->written = put_write_single(&call->writer, insertion->item, true);
    writer_begin(&call->writer);
    call->refusal =
        call->writer.shortage ? call->writer.shortage : put_commit(cache, &call->writer, insertion);
    if (!call->refusal || !insertion->written.entry)
        return;
    writer_end(&call->writer);
    directory_destroy_segment(&cache->directory, insertion->written.segment);
    writer_begin(&call->writer);
}

static void store_in_place(struct call *call, struct insertion *insertion)
{
    purgeable_build *const build = call->build;
    if (build->owns_segment)
        writer_begin(&call->writer);
    else
        writer_switch(&call->writer,
                      directory_stripe(&build->cache->directory, build->reserved.segment->number));
    insertion->written = build->reserved;
    call->refusal = put_commit(build->cache, &call->writer, insertion);
    if (!call->refusal)
        build->owns_segment = false;
}

/* If it cannot be stored, the caller has the value all the same. */
static void store(struct call *call, uint8_t effort, purgeable_ref *ref)
{
    purgeable_build *const build = call->build;
    struct item item = entry_item(build->reserved.entry);
    const bool has_room = item.deadline != 0;
    item.deadline = build->ttl ? deadline_in(build->ttl) : item.deadline;
    struct insertion insertion = {.item = &item,
                                  .hash = build->hash,
                                  .build = build->replaces ? NULL : build,
                                  .pin = build->pin,
                                  .effort = effort};
    (item.deadline && !has_room ? store_copy : store_in_place)(call, &insertion);
    if (insertion.stored)
        item = entry_item(insertion.stored);
    *ref = (purgeable_ref){item.value, item.value_size, {build->pin, NULL}};
    call->writer.own->builds++;
    build->pin = NULL;
}

static const char *name_of(const purgeable_build *build)
{
    return build->replaces ? "purgeable_cache_put_built" : "purgeable_cache_get_or_build";
}

static int run_builder(struct call *call, purgeable_builder *builder, void *context,
                       purgeable_ref *ref)
{
    purgeable_build *const build = call->build;
    errno = 0;
    const uint64_t start = clock_now();
    if (!builder(build, build->key, build->key_size, context))
        return errno ? errno : ENODATA;
    if (!build->reserved.entry) {
        log_misuse(name_of(build), EINVAL, "the builder reserved no memory");
        return EINVAL;
    }
    const uint64_t measured = saturating_sub(clock_now() - start, build->overhead);
    store(call, policy_logarithm(build->stated_time ? build->stated_time : measured), ref);
    return 0;
}

/* Returns 0 if this thread is to build, EAGAIN if a get is worth trying again, or EDEADLK. */
static int take_turn(struct call *call, bool has_empty_entry, uint64_t *wait)
{
    purgeable_build *const build = call->build;
    purgeable_cache *const cache = build->cache;
    struct writer *const writer = &call->writer;
    uint32_t ends;
    writer_begin(writer);
    const int error =
        inflight_enter(&cache->inflight, &writer->own->storage, build, *wait > 0, &ends);
    call->has_entered = error == 0;
    if (call->has_entered && !build->replaces) {
        /* A put that has the chain has not seen this build, and must be found now. */
        chain_pass(&cache->index, build->hash);
        const struct location at = writer_find(writer, build->hash, build->key, build->key_size).at;
        if (at.entry && !(has_empty_entry && at.segment->holds_objects) &&
            !deadline_has_passed(entry_item(at.entry).deadline))
            leave(call);
    }
    writer_end(writer);
    if (error == EAGAIN) {
        *wait = clamp_u64(*wait * 2, FIRST_WAIT, LONGEST_WAIT);
        futex_wait_for(&inflight_bucket(&cache->inflight, build->hash)->ends, ends, *wait);
    }
    return error ? error : call->has_entered ? 0 : EAGAIN;
}

static void release_if_unwinding(purgeable_ref *const *ref)
{
    purgeable_cache_release(*ref);
}

/* `error` is the get's. */
__attribute__((noinline)) static int build_missing(purgeable_build *build, int error,
                                                   purgeable_builder *builder, void *context,
                                                   purgeable_ref *ref)
{
    purgeable_cache *const cache = build->cache;
    __attribute__((cleanup(end_call))) struct call call = {.build = build,
                                                           .writer = {.stripes = &cache->stripes},
                                                           .canary =
                                                               (uint32_t)(build->hash >> 24) | 1};
    build->canary = atomic_load(&call.canary);
    build->canary_at = &call.canary;
    build->frame = (uintptr_t)__builtin_frame_address(0);

    for (uint64_t wait = 0; error == ENOENT || error == ENODATA;) {
        error = take_turn(&call, error == ENODATA, &wait);
        if (error == EDEADLK)
            log_misuse(name_of(build), EDEADLK, "the key is being built by this thread");
        if (error == 0) {
            error = run_builder(&call, builder, context, ref);
            break;
        }
        if (error == EAGAIN)
            error = build->replaces
                        ? ENOENT
                        : get_uncounted(cache, build->hash, build->key, build->key_size, ref);
    }
    leave(&call);
    __attribute__((cleanup(release_if_unwinding))) purgeable_ref *unreturned = ref;
    delivery_finish(cache, &call.writer);
    unreturned = NULL;
    return !error && build->replaces ? call.refusal : error;
}

/* `model` has the key. */
static int start_build(purgeable_build model, int error, purgeable_builder *builder, void *context,
                       purgeable_ref *ref)
{
    purgeable_build *const build = inflight_new_build(&model.cache->inflight, this_reader);
    if (!build)
        return ENOMEM;
    model.reader = build->reader;
    model.owners = build->owners;
    model.ttl = atomic_load(&model.cache->stripes.ttl);
    *build = model;
    return build_missing(build, error, builder, context, ref);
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
        error = start_build(
            (purgeable_build){.hash = hash, .cache = cache, .key = key, .key_size = key_size},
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
    const int error = start_build((purgeable_build){.hash = cache_hash(cache, key, key_size),
                                                    .cache = cache,
                                                    .key = key,
                                                    .key_size = key_size,
                                                    .replaces = true},
                                  ENOENT, builder, context, &ref);
    purgeable_cache_release(&ref);
    return error ? put_fail(cache, key, key_size, error) : 0;
}
