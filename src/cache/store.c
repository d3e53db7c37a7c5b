#include "cache/store.h"

#include <errno.h>

#include "base/log.h"
#include "cache/build.h"
#include "cache/directory.h"
#include "cache/evict.h"
#include "cache/foreign.h"
#include "cache/notice.h"
#include "cache/queue.h"
#include "reclaim/reclaim.h"
#include "reclaim/thread.h"

struct finding store_find(purgeable_cache *cache, uint64_t hash, const void *key, size_t key_size)
{
    struct finding finding = {0};
    struct probe probe = probe_start(&cache->index, hash);
    uint64_t value;
    for (index_slot *slot; (slot = probe_next(&probe, &value));) {
        if (slot_is_ghost(value)) {
            finding.ghost = slot;
            continue;
        }
        /* A retired segment that still has slots is one that the kernel took. */
        struct segment *const segment =
            directory_line(cache, place_number(value & SLOT_PLACE))->segment;
        if (segment->state == SEGMENT_RETIRED || !queue_open(cache, segment))
            continue;
        struct entry *const entry = segment_entry(segment, place_offset(value));
        const struct item item = entry_item(entry);
        if (item_has_key(&item, key, key_size))
            return (struct finding){.spot = {segment, entry}, .slot = slot};
    }
    return finding;
}

int store_check_size(const struct item *item)
{
    const size_t size = item->foreign ? foreign_in(item)->size : item->value_size;
    return item->key_size > PURGEABLE_CACHE_MAX_KEY || size > PURGEABLE_CACHE_MAX_VALUE ? E2BIG : 0;
}

struct segment *store_make_single(const struct item *item, bool quietly)
{
    const size_t size = item_footprint(item);
    /* An object is in memory already, and a region has been announced. */
    if (item->foreign && foreign_in(item)->is_region)
        reclaim_admit_resident(size);
    else if (item->foreign)
        reclaim_admit_object(size + foreign_in(item)->size);
    else if (quietly)
        reclaim_admit_quietly(size);
    else
        reclaim_admit(size);
    struct segment *segment;
    for (unsigned attempt = 0; !(segment = segment_create(item->foreign ? FOREIGN : SOLO, size));
         attempt++) {
        if (!reclaim_after_failure(size, attempt, quietly))
            return NULL;
    }
    entry_write(segment_entry(segment, 0), item);
    if (item->foreign) {
        const struct item stored = entry_item(segment_entry(segment, 0));
        foreign_in(&stored)->segment = segment;
    }
    return segment;
}

static bool is_same_object(const struct item *item, const struct item *old)
{
    return item->foreign && old->foreign && foreign_in(item)->object == foreign_in(old)->object;
}

static int check_cost(const purgeable_cache *cache, uint64_t cost, uint64_t old_cost)
{
    if (cache->cost_limit > 0)
        return cost > cache->cost_limit ? E2BIG : 0;
    return cost > UINT64_MAX - (cache->live.cost - old_cost) ? EOVERFLOW : 0;
}

/* Eviction may have passed an entry, or offered or retired its segment, while it was being built.
 */
static bool is_usable_in_place(struct spot spot, enum queue_name queue)
{
    const struct segment *const segment = spot.segment;
    return segment->state == SEGMENT_QUEUED && !segment->offered && segment->queue == queue &&
           (char *)spot.entry >= segment->memory + segment->head;
}

static struct spot place(purgeable_cache *cache, const struct item *item, struct spot written,
                         enum queue_name queue)
{
    if (!written.entry || written.segment->kind == PACKED)
        return written.entry && is_usable_in_place(written, queue)
                   ? written
                   : queue_append(cache, queue, item);
    if (!written.segment->number && !directory_add(cache, written.segment))
        return (struct spot){0};
    queue_add(cache, queue, written.segment);
    return written;
}

/* Fills in what the policy needs, before the index leads to it. */
static void enrol(purgeable_cache *cache, struct spot spot, uint8_t effort, int weight)
{
    spot.entry->effort = effort;
    /* Relaxed: the slot publishes it. */
    atomic_store_explicit(&spot.entry->standing,
                          policy_enqueue(&cache->policy, spot.segment->queue, weight),
                          memory_order_relaxed);
    queue_count_in(cache, spot);
    policy_publish(&cache->policy, cache->lengths[PROBATION], &cache->mature);
}

int store_commit(purgeable_cache *cache, uint64_t hash, const struct item *item,
                 struct spot written, uint8_t effort)
{
    const struct finding old = store_find(cache, hash, item->key, item->key_size);
    const struct item old_item = old.spot.entry ? entry_item(old.spot.entry) : (struct item){0};
    if (is_same_object(item, &old_item))
        return EEXIST;
    int error = check_cost(cache, item->cost, old_item.cost);
    const int weight =
        effort ? policy_weigh(&cache->policy, entry_price(cache, effort, item_footprint(item))) : 0;
    enum queue_name queue = old.spot.entry ? old.spot.segment->queue : PROBATION;

    /* A value that fits in the place of the old one takes over its slot, with no miss between. */
    if (old.spot.entry && !error &&
        (cache->cost_limit == 0 ||
         item->cost <= cache->cost_limit - (cache->live.cost - old_item.cost))) {
        const struct spot spot = place(cache, item, written, queue);
        if (spot.entry) {
            spot.entry->laps = old.spot.entry->laps;
            enrol(cache, spot, effort, weight);
            index_repoint(old.slot, segment_place(spot.segment, spot.entry),
                          slot_hits(atomic_load(old.slot)));
            queue_count_out(cache, old.spot);
            notice_departure(cache, old.spot, PURGEABLE_EVICTED_REPLACED);
            return 0;
        }
        error = ENOMEM;
    }
    if (old.spot.entry)
        evict_entry(cache, old.spot, hash, old.slot, PURGEABLE_EVICTED_REPLACED);
    if (error)
        return error;

    if (old.ghost) {
        queue = policy_welcome_back(&cache->policy, atomic_load(old.ghost) & SLOT_PLACE, weight,
                                    cache->lengths);
        index_forget_ghost(old.ghost);
    }
    evict_for_limits(cache, 1, item->cost);
    const size_t index_bytes = cache->index.bytes;
    if (!index_reserve(&cache->index, hash, &cache->garbage))
        return ENOMEM;
    if (cache->index.bytes != index_bytes) {
        cache->unannounced += cache->index.bytes - index_bytes;
        cache->has_chores = true;
    }
    const struct spot spot = place(cache, item, written, queue);
    if (!spot.entry)
        return ENOMEM;
    enrol(cache, spot, effort, weight);
    index_insert(&cache->index, hash, segment_place(spot.segment, spot.entry),
                 cache->policy.evicted);
    return 0;
}

static bool remove_key(purgeable_cache *cache, const void *key, size_t key_size,
                       purgeable_eviction reason)
{
    if (key_size > PURGEABLE_CACHE_MAX_KEY)
        return false;
    const uint64_t hash = cache_hash(cache, key, key_size);
    cache_lock(cache);
    builds_supersede(cache, hash);
    const struct finding found = store_find(cache, hash, key, key_size);
    if (found.spot.entry)
        evict_entry(cache, found.spot, hash, found.slot, reason);
    cache_unlock(cache);
    return found.spot.entry != NULL;
}

static int try_put(purgeable_cache *cache, uint64_t hash, const struct item *item,
                   struct segment *single)
{
    const struct spot written = {single, single ? segment_entry(single, 0) : NULL};
    /* If another core made the last put, these lines come over together and not in turn. */
    index_prefetch(&cache->index, hash);
    cache_lock(cache);
    prefetch_for_write(&cache->policy);
    prefetch_for_write(&cache->index.count);
    prefetch_for_write(cache->queues[PROBATION].open);
    builds_supersede(cache, hash);
    int error = store_commit(cache, hash, item, written, 0);
    /* Reclaiming the rest of the process would not help with that. */
    if (error == ENOMEM && directory_is_full(cache))
        error = ENOSPC;
    /* The caller's lock on a region is let go of under a hold, since the entry may go at once. */
    struct foreign *region = NULL;
    if (!error && single && item->foreign && foreign_in(item)->is_region) {
        const struct item stored = entry_item(written.entry);
        region = foreign_in(&stored);
        (void)foreign_hold(region);
        single->visitors++;
        cache_unlock_quietly(cache);
        foreign_end_access(region);
        foreign_drop(region);
        cache_lock(cache);
        single->visitors--;
    }
    cache_unlock(cache);
    return error;
}

int store_put(purgeable_cache *cache, const struct item *item)
{
    threads_ensure();
    int error = store_check_size(item);
    struct segment *single = NULL;
    if (!error && (item->foreign || item_footprint(item) > PACKED_ENTRY_LIMIT) &&
        !(single = store_make_single(item, false)))
        error = ENOMEM;
    if (error) {
        (void)remove_key(cache, item->key, item->key_size, PURGEABLE_EVICTED_REPLACED);
        errno = error;
        return -1;
    }

    const uint64_t hash = cache_hash(cache, item->key, item->key_size);
    for (unsigned attempt = 0; (error = try_put(cache, hash, item, single)); attempt++) {
        if (error != ENOMEM || !reclaim_after_failure(PACKED_BYTES, attempt, false)) {
            if (single)
                segment_destroy(single);
            errno = error;
            return -1;
        }
    }
    return 0;
}

int purgeable_cache_put(purgeable_cache *cache, const void *key, size_t key_size, const void *value,
                        size_t value_size, uint64_t cost)
{
    if (!cache_check(cache, key, key_size, __func__))
        return -1;
    if (!value && value_size > 0) {
        (void)remove_key(cache, key, key_size, PURGEABLE_EVICTED_REPLACED);
        log_misuse(__func__, EINVAL, "the value is NULL, and its size is not 0");
        return -1;
    }
    return store_put(cache, &(const struct item){key, key_size, value, value_size, cost, false});
}

bool purgeable_cache_remove(purgeable_cache *cache, const void *key, size_t key_size)
{
    if (!cache_check(cache, key, key_size, __func__))
        return false;
    const bool removed = remove_key(cache, key, key_size, PURGEABLE_EVICTED_REMOVED);
    if (!removed)
        errno = ENOENT;
    return removed;
}
