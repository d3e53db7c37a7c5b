#include "cache/put.h"

#include "cache/delivery.h"
#include "cache/eviction/evict.h"
#include "cache/get.h"
#include "cache/index/chain.h"
#include "cache/stripes/lookup.h"
#include "reclaim/callbacks.h"
#include "reclaim/objects.h"
#include "reclaim/reclaim.h"
#include "reclaim/thread.h"

int put_check_size(const struct item *item)
{
    return item->key_size > PURGEABLE_CACHE_MAX_KEY ||
                   item_value_size(item) > PURGEABLE_CACHE_MAX_VALUE
               ? E2BIG
               : 0;
}

bool put_relieve(struct writer *writer, const struct item *item, unsigned attempt, bool quietly)
{
    /* Reclaiming the rest of the process would not give the cache more segment numbers. */
    if (writer->shortage != ENOMEM ||
        !reclaim_after_failure(segment_size_for(item), attempt, quietly))
        return false;
    writer->shortage = 0;
    return true;
}

struct location put_write_single(struct writer *writer, const struct item *item, bool quietly)
{
    const size_t size = item_footprint(item);
    if (quietly)
        reclaim_admit_quietly(size, size);
    else
        reclaim_admit(size);
    writer->has_announced = true;
    struct segment *segment;
    for (unsigned attempt = 0; !(segment = writer_make_segment(writer, item)); attempt++) {
        if (!put_relieve(writer, item, attempt, quietly))
            return (struct location){0};
    }
    return segment_append(segment, item);
}

static bool is_over_limit(const struct quota *quota, uint64_t amount)
{
    const uint64_t limit = atomic_load(&quota->limit);
    return limit > 0 && amount > limit;
}

static void set_aside(const struct writer *writer, struct insertion *insertion)
{
    uint64_t *const lease = &writer->own->leases[QUOTA_COST];
    insertion->set_aside = min_u64(*lease, insertion->item->cost);
    *lease -= insertion->set_aside;
}

static void bring_back(const struct writer *writer, struct insertion *insertion)
{
    writer->own->leases[QUOTA_COST] += insertion->set_aside;
    insertion->set_aside = 0;
}

/*
 * Evicts until there is room for so many more entries and so much cost, and sets that aside. With
 * no more entries, the key has one, which is not to go. It may pause.
 */
__attribute__((always_inline)) static inline int
make_room(struct writer *writer, struct insertion *insertion, uint64_t entries, uint64_t cost)
{
    struct quota *const quotas = writer->stripes->quotas;
    bool has_recalled_without_limit = false;
    struct reprieve reprieve = {.hash = insertion->hash};
    for (unsigned recalls = 0;;) {
        uint64_t *const leases = writer->own->leases;
        bring_back(writer, insertion);
        /* The limit may be lifted at any time, so it is read on both sides of the attempt. */
        const bool had_cost_limit = atomic_load(&quotas[QUOTA_COST].limit) > 0;
        const bool has_cost = quota_cover(&quotas[QUOTA_COST], &leases[QUOTA_COST], cost);
        const bool has_count = quota_cover(&quotas[QUOTA_COUNT], &leases[QUOTA_COUNT], entries);
        set_aside(writer, insertion);
        if (has_count && has_cost)
            return 0;
        const enum quota_name name = has_count ? QUOTA_COST : QUOTA_COUNT;
        const bool has_limit = atomic_load(&quotas[name].limit) > 0;
        if (is_over_limit(&quotas[QUOTA_COST], insertion->item->cost))
            return E2BIG;
        if (name == QUOTA_COST && !had_cost_limit && !has_limit && has_recalled_without_limit)
            return EOVERFLOW;
        if (!has_limit || !atomic_load(&quotas[name].is_tight)) {
            writer_recall(writer, 0);
            has_recalled_without_limit = name == QUOTA_COST && !has_limit;
        } else if (evict_for_limit(writer, name, entries ? NULL : &reprieve) == OUTCOME_NONE) {
            /* Other puts have the rest set aside, and may be waiting for this. */
            bring_back(writer, insertion);
            writer_recall(writer, recalls++);
        }
    }
}

/* It may pause. A table that cannot grow may still have room. */
static void make_table(struct writer *writer, const struct insertion *insertion)
{
    const unsigned shard = hash_shard(insertion->hash);
    const uint32_t homes = index_homes_needed(stripe_total(writer->own));
    if (index_table(writer->stripes->index, shard).homes < homes && !writer->shortage)
        (void)writer_resize(writer, shard, homes);
}

static int make_larger_table(struct writer *writer, struct insertion *insertion)
{
    const unsigned shard = hash_shard(insertion->hash);
    if (writer->shortage)
        return writer->shortage;
    (void)writer_resize(
        writer, shard, index_table(writer->stripes->index, shard).homes + ++insertion->extra_homes);
    return EAGAIN;
}

/* The policy is asked once, however often the put has to start again. */
static void choose_queue(struct writer *writer, struct insertion *insertion,
                         const struct found *old)
{
    struct policy *const policy = &writer->own->policy;
    if (insertion->has_queue)
        return;
    insertion->has_queue = true;
    if (insertion->effort)
        insertion->weight = policy_weigh(
            policy, evict_price(writer, insertion->effort, item_footprint(insertion->item)));
    const struct lengths lengths = stripe_lengths(writer->own);
    if (old->at.entry)
        insertion->queue = old->at.segment->queue;
    else if (old->slot)
        insertion->queue =
            policy_welcome_back(policy, old->slot & PLACE_MASK, insertion->weight, lengths.of);
    else
        insertion->queue = policy_admit(policy, lengths.of);
    insertion->is_promising =
        !old->at.entry && old->slot && insertion->queue == PROBATION &&
        policy_is_promising(policy, old->slot & PLACE_MASK, insertion->weight);
}

/* Eviction may have passed an entry, or its segment may have moved on, while it was being built. */
static bool is_usable_in_place(const struct writer *writer, const struct insertion *insertion)
{
    const struct storage *const storage = &writer->own->storage;
    const struct segment *const segment = insertion->written.segment;
    if (!segment || segment->kind == SEGMENT_SINGLE)
        return segment != NULL;
    return directory_stripe(storage->directory, segment->number) == storage->stripe &&
           segment->state == SEGMENT_QUEUED && segment->access == ACCESS_OPEN &&
           segment->queue == insertion->queue && !queues_is_stale(storage, segment) &&
           location_offset(insertion->written) >=
               max_u64(segment->head, segment->survivors.linked_below);
}

/* Makes the entry LIVE, before the index leads to it. */
static void enrol(struct writer *writer, struct insertion *insertion, struct location at)
{
    struct stripe *const own = writer->own;
    const struct item item = entry_item(at.entry);
    bring_back(writer, insertion);
    const uint32_t standing = policy_enqueue(&own->policy, insertion->queue, insertion->weight);
    at.entry->effort = insertion->effort;
    if (insertion->is_promising)
        at.entry->laps = 1;
    entry_set_standing(at.entry, standing);
    if (at.segment->kind == SEGMENT_SINGLE) {
        queues_add(&own->storage, insertion->queue, at.segment, standing);
        own->until_merge = 0;
    }
    queues_count_in(&own->storage, at, &item);
    writer_book_in(writer, item_totals(&item));
    policy_publish(&own->policy, stripe_length(own, PROBATION), &writer->stripes->mature);
    if (insertion->pin)
        pin_hold(insertion->pin, writer->stripes->domain, location_place(at),
                 entry_length(at.entry, &item));
    insertion->stored = at.entry;
}

static bool is_superseded(const purgeable_cache *cache, const struct writer *writer,
                          const struct insertion *insertion)
{
    return insertion->flight &&
           inflight_is_superseded(&cache->inflight, &writer->own->storage, insertion->flight);
}

/* A value takes over the slot of the old one, with no miss between. */
static int publish(purgeable_cache *cache, struct writer *writer, struct insertion *insertion,
                   const struct found *old, struct location at)
{
    struct chain chain;
    if (!chain_lock(&chain, &cache->index, insertion->hash))
        return make_larger_table(writer, insertion);
    index_slot *slot = NULL;
    bool is_contested = is_superseded(cache, writer, insertion);
    if (!is_contested && old->at.entry) {
        slot = chain_locate(&chain, location_place(old->at));
        at.entry->laps = old->at.entry->laps;
    } else if (!is_contested) {
        const struct lookup rival = lookup_key(&cache->index, &cache->directory, insertion->hash,
                                               insertion->item->key, insertion->item->key_size);
        is_contested = rival.slot != NULL;
        if (!is_contested && rival.value)
            chain_forget_ghost(&chain);
        slot = is_contested ? NULL : chain_make_slot(&chain, &writer->own->policy);
    }
    if (slot) {
        if (!insertion->flight)
            inflight_supersede(&cache->inflight, insertion->hash);
        enrol(writer, insertion, at);
        chain_point(&chain, slot, location_place(at), old->at.entry ? slot_hits(old->slot) : 0);
    }
    chain_unlock(&chain);
    return slot ? 0 : is_contested ? EAGAIN : make_larger_table(writer, insertion);
}

static purgeable_eviction reason_for(const struct item *old, purgeable_eviction unless_expired)
{
    return deadline_has_passed(old->deadline) ? PURGEABLE_EVICTED_EXPIRED : unless_expired;
}

/* A held entry may have been copied since. What the key has now is then taken for that copy if it
 * is the same in every byte. A held object's record never moves. */
static bool is_unchanged(const struct entry *expected, const struct entry *present)
{
    if (expected == present || expected->effort != ENTRY_MOVED)
        return expected == present;
    const struct item a = entry_item(expected), b = entry_item(present);
    return !b.is_object && item_has_key(&a, b.key, b.key_size) && a.deadline == b.deadline &&
           a.cost == b.cost && a.value_size == b.value_size &&
           memcmp(a.value, b.value, a.value_size) == 0;
}

static int check_condition(struct condition condition, const struct entry *old)
{
    const bool has_value = old && !deadline_has_passed(entry_item(old).deadline);
    if (condition.kind == IF_NOTHING)
        return has_value ? EEXIST : 0;
    return !has_value ? ENOENT : is_unchanged(condition.expected, old) ? 0 : ESTALE;
}

/*
 * If the new value costs more than there is room for, the old one goes first. But a key that is
 * being updated must not be seen without a value, so for that others go.
 */
static int prepare_to_replace(struct writer *writer, struct insertion *insertion,
                              const struct found *old, const struct item *old_item)
{
    const struct item *const item = insertion->item;
    struct quota *const quota = &writer->stripes->quotas[QUOTA_COST];
    if (item->is_object && old_item->is_object &&
        item_object(item)->pointer == item_object(old_item)->pointer)
        return EEXIST;
    const uint64_t extra = saturating_sub(item->cost, old_item->cost);
    bring_back(writer, insertion);
    if (quota_cover(quota, &writer->own->leases[QUOTA_COST], extra))
        return 0;
    if (insertion->condition.kind != IF_UNCHANGED) {
        evict_entry(writer, old->stripe, old->at, insertion->hash,
                    reason_for(old_item, PURGEABLE_EVICTED_REPLACED));
        writer_part(writer);
        return EAGAIN;
    }
    writer_part(writer);
    const int error = make_room(writer, insertion, 0, extra);
    return error ? error : EAGAIN;
}

static int try_commit(purgeable_cache *cache, struct writer *writer, struct insertion *insertion)
{
    const struct item *const item = insertion->item;
    const struct found old = writer_find(writer, insertion->hash, item->key, item->key_size);
    const struct item old_item = old.at.entry ? entry_item(old.at.entry) : (struct item){0};
    const unsigned pauses = writer->pauses;
    if (is_superseded(cache, writer, insertion))
        return ECANCELED;
    int error = insertion->condition.kind == IF_ANYTHING
                    ? 0
                    : check_condition(insertion->condition, old.at.entry);
    if (error)
        return error;
    choose_queue(writer, insertion, &old);
    error = old.at.entry ? prepare_to_replace(writer, insertion, &old, &old_item) : 0;
    if (!error && is_over_limit(&cache->stripes.quotas[QUOTA_COST], item->cost))
        error = E2BIG;
    /* A writer that pauses before it has evicted is free to go on in any stripe. */
    if (!error && !insertion->written.entry)
        (void)writer_tail(writer, insertion->queue, item);
    if (!error && !old.at.entry && writer->pauses == pauses &&
        !(error = make_room(writer, insertion, 1, item->cost)))
        make_table(writer, insertion);
    if (error || writer->pauses != pauses)
        return error ? error : EAGAIN;

    struct location at = insertion->written;
    if (!is_usable_in_place(writer, insertion)) {
        struct segment *const tail = writer_tail(writer, insertion->queue, item);
        if (!tail)
            return writer->pauses != pauses ? EAGAIN : writer->shortage;
        at = segment_append(tail, item);
    } else if (item->deadline) {
        entry_set_deadline(at.entry, item->deadline);
    }
    error = publish(cache, writer, insertion, &old, at);
    if (!error && old.at.entry)
        writer_depart(writer, old.stripe, old.at, &old_item,
                      reason_for(&old_item, PURGEABLE_EVICTED_REPLACED));
    return error;
}

int put_commit(purgeable_cache *cache, struct writer *writer, struct insertion *insertion)
{
    int error;
    while ((error = try_commit(cache, writer, insertion)) == EAGAIN) {
    }
    bring_back(writer, insertion);
    return error;
}

static bool remove_key(purgeable_cache *cache, struct writer *writer, const void *key,
                       size_t key_size, purgeable_eviction reason)
{
    if (key_size > PURGEABLE_CACHE_MAX_KEY)
        return false;
    const uint64_t hash = cache_hash(cache, key, key_size);
    index_prefetch(&cache->index, hash);
    writer_begin(writer);
    inflight_supersede(&cache->inflight, hash);
    /* A build that is being stored just now has the chain, and must be found afterwards. */
    chain_pass(&cache->index, hash);
    const struct found found = writer_find(writer, hash, key, key_size);
    if (!found.at.entry)
        return false;
    const struct item item = entry_item(found.at.entry);
    reason = reason_for(&item, reason);
    evict_entry(writer, found.stripe, found.at, hash, reason);
    return reason != PURGEABLE_EVICTED_EXPIRED;
}

int put_fail(purgeable_cache *cache, const void *key, size_t key_size, int error)
{
    struct writer writer = {.stripes = &cache->stripes};
    (void)remove_key(cache, &writer, key, key_size, PURGEABLE_EVICTED_REPLACED);
    delivery_finish(cache, &writer);
    errno = error;
    return -1;
}

void put_abandon(purgeable_cache *cache, const void *key, size_t key_size)
{
    struct writer writer = {.stripes = &cache->stripes};
    (void)remove_key(cache, &writer, key, key_size, PURGEABLE_EVICTED_REPLACED);
    writer_end(&writer);
    if (writer.with_notices)
        callbacks_request();
}

static int try_put(purgeable_cache *cache, struct writer *writer, struct insertion *insertion)
{
    const struct item *const item = insertion->item;
    if (item->is_object && object_is_region(item_object(item))) {
        struct reader *const reader = reader_for(&cache->domain);
        if (!reader || !(insertion->pin = pin_find(reader)))
            return writer->shortage = ENOMEM;
    }
    index_prefetch(&cache->index, insertion->hash);
    writer_begin(writer);
    const int error = put_commit(cache, writer, insertion);
    writer_end(writer);
    return error;
}

static int fail(purgeable_cache *cache, const struct item *item, struct condition condition,
                int error)
{
    if (condition.kind == IF_ANYTHING && error != EEXIST)
        return put_fail(cache, item->key, item->key_size, error);
    errno = error;
    return -1;
}

/* Fails for an item that has been admitted. */
static int withdraw(purgeable_cache *cache, const struct item *item, struct condition condition,
                    int error)
{
    if (item_heap_bytes(item) > 0)
        objects_note_removed(item_heap_bytes(item));
    return fail(cache, item, condition, error);
}

int put_item(purgeable_cache *cache, const struct item *item, struct condition condition)
{
    threads_ensure();
    int error = put_check_size(item);
    if (error)
        return fail(cache, item, condition, error);
    /* An object is in memory already, and a region has been announced. */
    struct writer writer = {.stripes = &cache->stripes, .has_announced = item->is_object};
    if (item_heap_bytes(item) > 0)
        reclaim_admit_object(item_heap_bytes(item));
    struct insertion insertion = {
        .item = item, .condition = condition, .hash = cache_hash(cache, item->key, item->key_size)};
    if (segment_kind_for(item) == SEGMENT_SINGLE &&
        !(insertion.written = put_write_single(&writer, item, item->is_object)).entry)
        return withdraw(cache, item, condition, writer.shortage);

    for (unsigned attempt = 0; (error = try_put(cache, &writer, &insertion)); attempt++) {
        if (error == ENOMEM && put_relieve(&writer, item, attempt, insertion.written.entry))
            continue;
        if (insertion.written.entry)
            directory_destroy_segment(&cache->directory, insertion.written.segment);
        (void)withdraw(cache, item, condition, error);
        break;
    }
    if (!error && insertion.pin) {
        const struct item stored = entry_item(insertion.stored);
        purgeable_ref lock = get_object_ref(insertion.pin, item_object(&stored));
        purgeable_cache_release(&lock);
    }
    delivery_finish(cache, &writer);
    return error ? -1 : 0;
}

bool purgeable_cache_remove(purgeable_cache *cache, const void *key, size_t key_size)
{
    if (!cache_check(cache, key, key_size, __func__))
        return false;
    struct writer writer = {.stripes = &cache->stripes};
    const bool removed = remove_key(cache, &writer, key, key_size, PURGEABLE_EVICTED_REMOVED);
    delivery_finish(cache, &writer);
    if (!removed)
        errno = ENOENT;
    return removed;
}
