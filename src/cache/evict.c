#include "cache/evict.h"

#include "cache/directory.h"
#include "cache/foreign.h"
#include "cache/notice.h"
#include "cache/queue.h"
#include "heap/meta.h"
#include "os/numbers.h"

/* If every entry has been hit, a put would otherwise move the whole cache to evict one. */
#define MOVED_FOR_ONE_EVICTION (512 * KIB)
/* What a move costs besides the copy, as the bytes that could be copied in that time. */
#define MOVE_OVERHEAD 128
/*
 * When threads take turns at the latch, each eviction drags several cache lines from another core.
 * A large cache then evicts in batches, and so runs up to a thousandth under its count limit.
 */
#define EVICTION_BATCH ((size_t)32)
#define BATCHED_CACHE (1024 * EVICTION_BATCH)

/* A live entry with its slot. */
struct candidate {
    struct spot spot;
    uint64_t hash;
    index_slot *slot;
};

static struct candidate identify(const purgeable_cache *cache, struct spot spot)
{
    const struct item item = entry_item(spot.entry);
    const uint64_t hash = cache_hash(cache, item.key, item.key_size);
    return (struct candidate){
        spot, hash, index_locate(&cache->index, hash, segment_place(spot.segment, spot.entry))};
}

static void depart(purgeable_cache *cache, struct spot spot, purgeable_eviction reason)
{
    queue_count_out(cache, spot);
    notice_departure(cache, spot, reason);
}

void evict_entry(purgeable_cache *cache, struct spot spot, uint64_t hash, index_slot *slot,
                 purgeable_eviction reason)
{
    index_remove(&cache->index, hash, slot);
    depart(cache, spot, reason);
}

void evict_if_discarded(purgeable_cache *cache, struct spot spot, purgeable_eviction reason)
{
    const struct item item = entry_item(spot.entry);
    if (spot.entry->fate != FATE_LIVE || cache->keeps_discarded ||
        foreign_can_rebuild(foreign_in(&item)))
        return;
    const struct candidate candidate = identify(cache, spot);
    evict_entry(cache, spot, candidate.hash, candidate.slot, reason);
}

static void bury(purgeable_cache *cache, struct candidate victim, purgeable_eviction reason)
{
    index_bury(&cache->index, victim.hash, victim.slot,
               policy_evict(&cache->policy, victim.spot.segment->queue));
    depart(cache, victim.spot, reason);
}

/* The old copy stays readable for whoever holds it. Fails for lack of memory. */
static bool move(purgeable_cache *cache, struct candidate moving, enum queue_name queue,
                 uint32_t standing, unsigned hits)
{
    struct spot to = moving.spot;
    if (to.segment->kind == PACKED) {
        const struct item item = entry_item(moving.spot.entry);
        to = queue_append(cache, queue, &item);
        if (!to.entry)
            return false;
        to.entry->effort = moving.spot.entry->effort;
        to.entry->laps = moving.spot.entry->laps;
    } else {
        queue_move_single(cache, queue, to.segment);
    }
    /* Relaxed: the slot publishes a copy, and for an entry in place it is only a heuristic. */
    atomic_store_explicit(&to.entry->standing, standing, memory_order_relaxed);
    index_repoint(moving.slot, segment_place(to.segment, to.entry), hits);
    if (to.entry != moving.spot.entry) {
        queue_count_in(cache, to);
        queue_count_out(cache, moving.spot);
    }
    return true;
}

static bool keep(purgeable_cache *cache, struct candidate kept, unsigned turns)
{
    const int weight = standing_weight(atomic_load(&kept.spot.entry->standing));
    kept.spot.entry->laps = (turns - 1) & 15U;
    return move(cache, kept, MAIN, policy_enqueue(&cache->policy, MAIN, weight), 0);
}

int entry_price(const purgeable_cache *cache, uint8_t effort, size_t bytes)
{
    return cache->count_limit ? effort : effort - policy_logarithm(bytes);
}

static unsigned judge(purgeable_cache *cache, struct candidate head)
{
    const struct entry *const entry = head.spot.entry;
    if (entry->effort && head.spot.segment->queue == MAIN)
        policy_sample(&cache->policy, entry_price(cache, entry->effort, entry_size(entry)));
    return policy_judge(&cache->policy, atomic_load(&entry->standing),
                        slot_hits(atomic_load(head.slot)), entry->laps);
}

static bool is_over(uint64_t present, uint64_t more, uint64_t limit)
{
    return limit > 0 && saturating_add(present, more) > limit;
}

/* Starts fetching the slots of the next few entries at a head, so that the misses overlap. */
static void prefetch_head(purgeable_cache *cache, enum queue_name queue)
{
    const struct segment *const segment = TAILQ_FIRST(&cache->queues[queue].packed);
    if (!segment || segment->offered)
        return;
    for (size_t line = 0; line < EVICTION_BATCH * 2; line++)
        prefetch_for_write(segment->memory + min_u64(segment->head + line * 64, segment->tail));
    for (size_t offset = segment->head, count = 0; offset < segment->tail && count < EVICTION_BATCH;
         count++) {
        const struct entry *const entry = segment_entry(segment, offset);
        const struct item item = entry_item(entry);
        index_prefetch(&cache->index, cache_hash(cache, item.key, item.key_size));
        offset += entry_size(entry);
    }
}

void evict_for_limits(purgeable_cache *cache, uint64_t entries, uint64_t cost)
{
    if (cache->latch.contended && cache->live.entries >= BATCHED_CACHE &&
        is_over(cache->live.entries, entries, cache->count_limit)) {
        cache->latch.contended = false;
        entries += EVICTION_BATCH - 1;
        prefetch_head(cache, policy_choose(&cache->policy, cache->lengths));
    }
    for (size_t moved = 0; cache->live.entries > 0;) {
        const bool over_count = is_over(cache->live.entries, entries, cache->count_limit);
        if (!over_count && !is_over(cache->live.cost, cost, cache->cost_limit))
            return;
        const struct spot spot = queue_head(cache, policy_choose(&cache->policy, cache->lengths));
        if (!spot.entry)
            continue;
        const struct candidate head = identify(cache, spot);
        const unsigned turns = judge(cache, head);
        moved += MOVE_OVERHEAD + (spot.segment->kind == PACKED ? entry_size(spot.entry) : 0);
        if (turns > 0 && moved < MOVED_FOR_ONE_EVICTION && keep(cache, head, turns))
            continue;
        bury(cache, head,
             over_count ? PURGEABLE_EVICTED_COUNT_LIMIT : PURGEABLE_EVICTED_COST_LIMIT);
        moved = 0;
    }
}

static void evict_segment(purgeable_cache *cache, struct segment *segment,
                          purgeable_eviction reason)
{
    if (!cache->callback && segment->kind != FOREIGN) {
        cache->evictions[reason] += segment->live.entries;
    } else if (queue_open(cache, segment)) {
        size_t offset = segment->head;
        for (uint64_t left = segment->live.entries; left > 0;) {
            struct entry *const entry = segment_entry(segment, offset);
            offset += entry_size(entry);
            if (entry->fate == FATE_LIVE) {
                notice_departure(cache, (struct spot){segment, entry}, reason);
                left--;
            }
        }
    } else {
        return;
    }
    queue_retire(cache, segment);
}

void evict_all(purgeable_cache *cache, purgeable_eviction reason)
{
    index_clear(&cache->index, &cache->garbage);
    for (size_t name = 0; name < COUNT_OF(cache->queues); name++) {
        const struct queue *const queue = &cache->queues[name];
        while (!TAILQ_EMPTY(&queue->packed))
            evict_segment(cache, TAILQ_FIRST(&queue->packed), reason);
        while (!TAILQ_EMPTY(&queue->single))
            evict_segment(cache, TAILQ_FIRST(&queue->single), reason);
    }
    /* No slot is left to sweep. */
    cache->sweeps = max_u64(cache->sweeps, cache->sweeps_wanted);
    cache->has_chores = true;
}

static uint64_t *held_place(const struct held *held, uint64_t name)
{
    size_t place = name >> 1 & held->mask;
    while (held->names[place] && held->names[place] != (name | 1))
        place = (place + 1) & held->mask;
    return &held->names[place];
}

/* A PACKED entry is known by its key's hash, which follows it when it is copied. Any other stays
 * where it is, and is known by its segment, so that a ref to an old value shields no new one. */
static uint64_t held_name(const struct segment *segment, uint64_t hash)
{
    return segment->kind == PACKED ? hash : segment->number * UINT64_C(0x9e3779b97f4a7c16);
}

/* The first scan only counts. Refs that are taken between the two may not fit. */
static void add_held(uint64_t place, uint64_t hash, void *context)
{
    struct held *const held = context;
    const uint64_t name =
        held_name(directory_line(held->cache, place_number(place))->segment, hash);
    if (held->names && held->count < held->mask)
        *held_place(held, name) = name | 1;
    held->count++;
}

struct held held_gather(const purgeable_cache *cache)
{
    struct held held = {.cache = cache};
    (void)pins_scan(cache->number, add_held, &held);
    if (held.count == 0)
        return held;
    const size_t size = (size_t)4 << (64 - __builtin_clzll(held.count));
    held = (struct held){
        .cache = cache, .names = meta_alloc(size * sizeof *held.names), .mask = size - 1};
    (void)pins_scan(cache->number, add_held, &held);
    return held;
}

void held_free(const struct held *held)
{
    meta_free(held->names);
}

/* Whether evicting it would free nothing. */
static bool is_pointless(struct candidate head, const struct foreign *foreign,
                         const struct squeeze *squeeze)
{
    const struct held *const held = &squeeze->held;
    return (held->names && *held_place(held, held_name(head.spot.segment, head.hash))) ||
           (foreign && foreign_is_spent(foreign, squeeze->aim));
}

void evict_under_pressure(purgeable_cache *cache, struct squeeze *squeeze)
{
    const enum queue_name queue =
        (squeeze->main_is_stuck || squeeze->ruthless) && cache->lengths[PROBATION] > 0
            ? PROBATION
            : policy_choose(&cache->policy, cache->lengths);
    const struct spot spot = queue_head(cache, queue);
    if (!spot.entry)
        return;
    const struct candidate head = identify(cache, spot);
    const struct item item = entry_item(spot.entry);
    const struct foreign *const foreign = item.foreign ? foreign_in(&item) : NULL;
    const bool pointless = is_pointless(head, foreign, squeeze);
    const unsigned earned = judge(cache, head);
    const unsigned turns = max_u64(squeeze->ruthless ? 0 : earned, pointless) & 15U;
    squeeze->main_is_stuck = pointless && queue == MAIN;

    if (turns > 0 && keep(cache, head, turns)) {
        squeeze->moved += foreign && !pointless ? foreign_bytes(foreign) : entry_size(spot.entry);
        return;
    }
    squeeze->object_bytes += foreign ? foreign_bytes(foreign) : 0;
    if (foreign && foreign->type.discard_if_possible) {
        squeeze->asked_bytes += foreign_bytes(foreign);
        (void)keep(cache, head, 1);
        notice_discard_request(cache, spot);
    } else {
        bury(cache, head, PURGEABLE_EVICTED_PRESSURE);
    }
}

bool evict_compact(purgeable_cache *cache)
{
    struct segment *const segment = queue_sparse_segment(cache);
    if (!segment || !queue_open(cache, segment))
        return segment != NULL;
    for (size_t offset = segment->head; segment->live.entries > 0;) {
        struct entry *const entry = segment_entry(segment, offset);
        offset += entry_size(entry);
        if (entry->fate != FATE_LIVE)
            continue;
        const struct candidate moving = identify(cache, (struct spot){segment, entry});
        if (!move(cache, moving, segment->queue, atomic_load(&entry->standing),
                  slot_hits(atomic_load(moving.slot))))
            return false;
    }
    return true;
}
