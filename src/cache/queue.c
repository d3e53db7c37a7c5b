#include "cache/queue.h"

#include "base/counters.h"
#include "cache/directory.h"
#include "cache/foreign.h"
#include "cache/notice.h"
#include "reclaim/stamp.h"
#include "reclaim/tally.h"

void queue_init(struct queue *queue)
{
    TAILQ_INIT(&queue->packed);
    TAILQ_INIT(&queue->single);
}

static struct segment_list *list_of(purgeable_cache *cache, const struct segment *segment)
{
    struct queue *const queue = &cache->queues[segment->queue];
    return segment->kind == PACKED ? &queue->packed : &queue->single;
}

static void link_at_tail(purgeable_cache *cache, enum queue_name name, struct segment *segment)
{
    struct queue *const queue = &cache->queues[name];
    const struct segment *const tail = queue->open;
    segment->position = queue->next_position;
    if (segment->kind == PACKED)
        queue->next_position += PACKED_BYTES;
    else if (tail)
        segment->position = tail->position + tail->tail;
    segment->queue = (uint8_t)name;
    segment->queued_at = stamp_next();
    TAILQ_INSERT_TAIL(list_of(cache, segment), segment, link);
}

void queue_add(purgeable_cache *cache, enum queue_name name, struct segment *segment)
{
    link_at_tail(cache, name, segment);
    segment->state = SEGMENT_QUEUED;
    segment->used_at = segment->queued_at;
    cache->queued_bytes += segment->size;
    cache->packed_bytes += segment->kind == PACKED ? segment->size : 0;
    cache->foreign_count += segment->kind == FOREIGN;
}

static void subtract(struct totals *totals, struct totals part)
{
    totals->entries -= part.entries;
    totals->bytes -= part.bytes;
    totals->cost -= part.cost;
    totals->footprint -= part.footprint;
}

static void add(struct totals *totals, struct totals part)
{
    totals->entries += part.entries;
    totals->bytes += part.bytes;
    totals->cost += part.cost;
    totals->footprint += part.footprint;
}

void queue_retire(purgeable_cache *cache, struct segment *segment)
{
    subtract(&cache->live, segment->live);
    cache->lengths[segment->queue] -= segment->live.entries;
    segment->live = (struct totals){0};
    cache->queued_bytes -= segment->size;
    cache->packed_bytes -= segment->kind == PACKED ? segment->size : 0;
    cache->offered_bytes -= segment->offered ? segment->size : 0;
    cache->foreign_count -= segment->kind == FOREIGN;
    if (segment == cache->queues[segment->queue].open)
        cache->queues[segment->queue].open = NULL;
    if (segment->sparse)
        TAILQ_REMOVE(&cache->sparse, segment, sparse_link);
    TAILQ_REMOVE(list_of(cache, segment), segment, link);
    directory_retire(cache, segment);
}

/* Called when a segment has lost an entry, or has stopped being the tail. */
static void review(purgeable_cache *cache, struct segment *segment)
{
    if (segment == cache->queues[segment->queue].open)
        return;
    if (segment->live.entries == 0) {
        queue_retire(cache, segment);
    } else if (segment->head == 0 && segment->live.footprint < PACKED_BYTES / 3 * 2) {
        /* One that eviction has started on is on its way out as it is. */
        if (!segment->sparse)
            TAILQ_INSERT_TAIL(&cache->sparse, segment, sparse_link);
        segment->sparse = true;
        cache->has_chores = true;
    }
}

struct segment *queue_sparse_segment(purgeable_cache *cache)
{
    /* Keys that are rewritten in order empty whole segments, with no copying, if left to. */
    const uint64_t holes = cache->packed_bytes - cache->live.footprint;
    return holes > cache->packed_bytes / 4 + 4 * PACKED_BYTES ? TAILQ_FIRST(&cache->sparse) : NULL;
}

void queue_retire_empty(purgeable_cache *cache)
{
    for (unsigned name = PROBATION; name <= MAIN; name++) {
        struct segment *const tail = cache->queues[name].open;
        if (tail && tail->live.entries == 0)
            queue_retire(cache, tail);
    }
}

bool queue_take_back(purgeable_cache *cache, struct segment *segment)
{
    if (segment_take_back(segment)) {
        cache->offered_bytes -= segment->size;
        segment->used_at = stamp_next();
        directory_set_open(cache, segment, true);
        return true;
    }
    counter_add(COUNTER_DISCARDED_BYTES, segment->size);
    notice_lost(cache, segment->live.entries);
    directory_mark_lost(cache, segment);
    queue_retire(cache, segment);
    return false;
}

static struct segment *start_segment(purgeable_cache *cache, enum queue_name name)
{
    struct segment *const segment = segment_create(PACKED, PACKED_BYTES);
    if (!segment)
        return NULL;
    if (!directory_add(cache, segment)) {
        segment_destroy(segment);
        return NULL;
    }
    struct segment *const previous = cache->queues[name].open;
    queue_add(cache, name, segment);
    cache->queues[name].open = segment;
    if (previous)
        review(cache, previous);
    cache->unannounced += PACKED_BYTES;
    cache->has_chores = true;
    return segment;
}

struct spot queue_append(purgeable_cache *cache, enum queue_name name, const struct item *item)
{
    struct segment *segment = cache->queues[name].open;
    if (!segment || segment->tail + item_footprint(item) > PACKED_BYTES ||
        !queue_open(cache, segment))
        segment = start_segment(cache, name);
    if (!segment)
        return (struct spot){0};
    struct entry *const entry = segment_entry(segment, segment->tail);
    entry_write(entry, item);
    segment->tail += (uint32_t)entry_size(entry);
    /* It is on another cache line than the rest of what a put writes. */
    if (segment->used_at < stamp_coarse())
        segment->used_at = stamp_coarse();
    return (struct spot){segment, entry};
}

void queue_move_single(purgeable_cache *cache, enum queue_name name, struct segment *segment)
{
    TAILQ_REMOVE(list_of(cache, segment), segment, link);
    cache->lengths[segment->queue]--;
    cache->lengths[name]++;
    link_at_tail(cache, name, segment);
}

static struct totals totals_of(struct spot spot)
{
    const struct item item = entry_item(spot.entry);
    return (struct totals){.entries = 1,
                           .bytes = item.key_size +
                                    (item.foreign ? foreign_in(&item)->size : item.value_size),
                           .cost = item.cost,
                           .footprint = spot.segment->kind == PACKED ? entry_size(spot.entry) : 0};
}

void queue_count_in(purgeable_cache *cache, struct spot spot)
{
    const struct totals totals = totals_of(spot);
    spot.entry->fate = FATE_LIVE;
    add(&spot.segment->live, totals);
    add(&cache->live, totals);
    cache->lengths[spot.segment->queue]++;
    spot.segment->effort +=
        (float)(spot.entry->effort ? policy_exponential(spot.entry->effort)
                                   : (double)totals.bytes * DEFAULT_COST_PER_BYTE);
}

void queue_count_out(purgeable_cache *cache, struct spot spot)
{
    const struct totals totals = totals_of(spot);
    spot.entry->fate = FATE_DEAD;
    subtract(&spot.segment->live, totals);
    subtract(&cache->live, totals);
    cache->lengths[spot.segment->queue]--;
    review(cache, spot.segment);
}

struct spot queue_head(purgeable_cache *cache, enum queue_name name)
{
    struct segment *const single = TAILQ_FIRST(&cache->queues[name].single);
    struct segment *const packed = TAILQ_FIRST(&cache->queues[name].packed);
    if (packed && packed->live.entries > 0 &&
        (!single || packed->position + packed->head < single->position)) {
        if (!queue_open(cache, packed))
            return (struct spot){0};
        while (segment_entry(packed, packed->head)->fate != FATE_LIVE)
            packed->head += (uint32_t)entry_size(segment_entry(packed, packed->head));
        if (!single || packed->position + packed->head < single->position)
            return (struct spot){packed, segment_entry(packed, packed->head)};
    }
    if (!single || !queue_open(cache, single))
        return (struct spot){0};
    return (struct spot){single, segment_entry(single, 0)};
}
