#include "cache/storage/queues.h"

#include "cache/storage/limbo.h"
#include "reclaim/stamp.h"
#include "reclaim/tally.h"

void queues_init(struct storage *storage)
{
    for (size_t name = 0; name < COUNT_OF(storage->queues); name++) {
        for (size_t kind = 0; kind < SEGMENT_KINDS; kind++)
            TAILQ_INIT(&storage->queues[name].lists[kind]);
    }
    TAILQ_INIT(&storage->sparse);
    TAILQ_INIT(&storage->noticed);
    TAILQ_INIT(&storage->limbo);
}

static bool has_moved_whole(const struct segment *segment)
{
    return segment->kind == SEGMENT_SINGLE ||
           (segment->tail > 0 && segment->survivors.linked_below == segment->tail);
}

static struct segment_list *list_of(struct storage *storage, const struct segment *segment)
{
    return &storage->queues[segment->queue]
                .lists[has_moved_whole(segment) ? SEGMENT_SINGLE : segment->kind];
}

static uint64_t value_bytes_of(const struct segment *segment)
{
    return segment->holds_objects ? 0 : segment_bytes(segment, segment->wanted);
}

/* `times` is 1, or -1 to take the segment off the books. */
static void book(struct storage *storage, const struct segment *segment, uint64_t times)
{
    storage->lengths[segment->queue] += times * segment->live.entries;
    storage->value_bytes += times * value_bytes_of(segment);
    storage->object_segments += (uint32_t)times * segment->holds_objects;
    if (segment->access == ACCESS_OFFERED)
        storage->offered_bytes += times * value_bytes_of(segment);
    if (segment->kind != SEGMENT_SINGLE) {
        storage->footprint += times * segment->footprint;
        storage->packed_bytes += times * segment_bytes(segment, segment->wanted);
    }
}

void queues_forget_sparse(struct storage *storage, struct segment *segment)
{
    if (segment->is_sparse)
        TAILQ_REMOVE(&storage->sparse, segment, sparse_link);
    segment->is_sparse = false;
}

static void dequeue(struct storage *storage, struct segment *segment)
{
    if (queues_is_open_tail(storage, segment))
        storage->queues[segment->queue].open[segment->kind] = NULL;
    queues_forget_sparse(storage, segment);
    TAILQ_REMOVE(list_of(storage, segment), segment, link);
    book(storage, segment, UINT64_MAX);
}

static void enqueue(struct storage *storage, enum queue_name name, struct segment *segment,
                    uint32_t stamp)
{
    segment->queue = (uint8_t)name;
    segment->stamp = stamp & STANDING_STAMP;
    segment->queued_at = stamp_next();
    TAILQ_INSERT_TAIL(list_of(storage, segment), segment, link);
    book(storage, segment, 1);
}

void queues_retire(struct storage *storage, struct segment *segment)
{
    dequeue(storage, segment);
    storage->released += value_bytes_of(segment);
    segment->live = (struct totals){0};
    limbo_retire(storage, segment);
}

/* Called when a segment has lost an entry, or has stopped being the tail. */
static void review(struct storage *storage, struct segment *segment)
{
    if (queues_is_open_tail(storage, segment))
        return;
    if (segment->live.entries == 0) {
        queues_retire(storage, segment);
    } else if (segment->head == 0 && segment->footprint < segment->size / 3 * 2 &&
               !has_moved_whole(segment)) {
        /* One that eviction has started on is on its way out as it is. */
        if (!segment->is_sparse)
            TAILQ_INSERT_TAIL(&storage->sparse, segment, sparse_link);
        segment->is_sparse = true;
        storage->has_deferred_work |= queues_sparse_segment(storage) != NULL;
    }
}

static void replace_tail(struct storage *storage, struct segment **open, struct segment *segment)
{
    struct segment *const previous = *open;
    *open = segment;
    if (previous)
        review(storage, previous);
}

void queues_add(struct storage *storage, enum queue_name name, struct segment *segment,
                uint32_t stamp)
{
    enqueue(storage, name, segment, stamp);
    storage->released -= value_bytes_of(segment);
    segment->state = SEGMENT_QUEUED;
    segment->used_at = segment->queued_at;
    segment->clears = storage->clears;
    directory_set_stripe(storage->directory, segment, storage->stripe);
    if (segment->kind != SEGMENT_SINGLE)
        replace_tail(storage, &storage->queues[name].open[segment->kind], segment);
}

struct segment *queues_sparse_segment(const struct storage *storage)
{
    /* Keys that are rewritten in order empty whole segments, with no copying, if left to. */
    const uint64_t holes = storage->packed_bytes - storage->footprint;
    return holes > storage->packed_bytes / 4 + 4 * SMALL_SEGMENT_BYTES
               ? TAILQ_FIRST(&storage->sparse)
               : NULL;
}

void queues_retire_empty(struct storage *storage)
{
    for (size_t name = 0; name < COUNT_OF(storage->queues); name++) {
        for (size_t kind = 0; kind < SEGMENT_SINGLE; kind++) {
            struct segment *const tail = storage->queues[name].open[kind];
            if (tail && tail->live.entries == 0 && tail->access != ACCESS_BUSY)
                queues_retire(storage, tail);
        }
    }
}

void queues_note_clear(struct storage *storage)
{
    storage->clears++;
    for (size_t name = 0; name < COUNT_OF(storage->queues); name++)
        memset(storage->queues[name].open, 0, sizeof storage->queues[name].open);
}

void queues_count_in(struct storage *storage, struct location at, const struct item *item)
{
    struct segment *const segment = at.segment;
    const struct totals totals = item_totals(item);
    const uint32_t footprint = segment->kind == SEGMENT_SINGLE ? 0 : location_footprint(at, item);
    const float bytes = (float)(int64_t)(totals.bytes + sizeof *at.entry);
    at.entry->state = ENTRY_LIVE;
    totals_add(&segment->live, totals);
    segment->footprint += footprint;
    segment->filled += bytes;
    segment->effort += at.entry->effort ? (float)policy_exponential(at.entry->effort)
                                        : bytes * (float)DEFAULT_COST_PER_BYTE;
    segment->used_at = max_u64(segment->used_at, stamp_coarse());
    storage->footprint += footprint;
    storage->lengths[segment->queue]++;
    if (item->deadline && item->deadline < segment->earliest) {
        segment->earliest = item->deadline;
        directory_note_deadline(storage->directory, item->deadline);
    }
}

void queues_count_out(struct storage *storage, struct location at, const struct item *item)
{
    struct segment *const segment = at.segment;
    const uint32_t footprint = segment->kind == SEGMENT_SINGLE ? 0 : location_footprint(at, item);
    at.entry->state = ENTRY_DEAD;
    /* This spares the next eviction a look at it. */
    if (location_offset(at) == segment->head && segment->head > segment->survivors.linked_below)
        segment->head += footprint;
    totals_subtract(&segment->live, item_totals(item));
    segment->footprint -= footprint;
    storage->footprint -= footprint;
    storage->lengths[segment->queue]--;
    review(storage, segment);
}

struct segment *queues_oldest(const struct storage *storage, enum queue_name name)
{
    struct segment *oldest = NULL;
    for (size_t kind = 0; kind < SEGMENT_KINDS; kind++) {
        struct segment *first = TAILQ_FIRST(&storage->queues[name].lists[kind]);
        /* Only a tail is ever empty, but a clear leaves those in the middle. */
        while (first && first->live.entries == 0)
            first = TAILQ_NEXT(first, link);
        if (first && (!oldest || stamp_lead(first->stamp, oldest->stamp) > 0))
            oldest = first;
    }
    return oldest;
}

struct segment *queues_any_last(const struct storage *storage)
{
    struct segment *last = NULL;
    for (size_t list = 0; !last && list < COUNT_OF(storage->queues) * SEGMENT_KINDS; list++)
        last = TAILQ_LAST(&storage->queues[list / SEGMENT_KINDS].lists[list % SEGMENT_KINDS],
                          segment_list);
    return last;
}

/* The head has reached the tail, and what is still live has been passed over. */
static void requeue_survivors(struct storage *storage, struct segment *segment)
{
    struct survivors *const survivors = &segment->survivors;
    const uint64_t freed = segment_bytes(segment, segment->wanted & ~survivors->pages);
    dequeue(storage, segment);
    entry_set_link(segment_entry(segment, survivors->last), LINK_SURVIVOR, 0);
    survivors->linked_below = segment->tail;
    segment->head = survivors->first;
    segment->wanted = survivors->pages;
    survivors->pages = 0;
    enqueue(storage, MAIN, segment, survivors->stamp);
    storage->released += segment->holds_objects ? 0 : freed;
    limbo_add(storage, segment, freed);
}

/* The first segment of small values, if the queue has no other kind; or NULL. */
static struct segment *only_list(const struct storage *storage, enum queue_name name)
{
    const struct segment_list *const lists = storage->queues[name].lists;
    struct segment *const first = TAILQ_FIRST(&lists[SEGMENT_SMALL]);
    return first && first->live.entries > 0 && TAILQ_EMPTY(&lists[SEGMENT_MEDIUM]) &&
                   TAILQ_EMPTY(&lists[SEGMENT_OBJECTS]) && TAILQ_EMPTY(&lists[SEGMENT_SINGLE])
               ? first
               : NULL;
}

struct location queues_head(struct storage *storage, enum queue_name name)
{
    for (const struct segment *settled = NULL;;) {
        struct segment *const only = only_list(storage, name);
        struct segment *const segment = only ? only : queues_oldest(storage, name);
        if (!segment || segment->access != ACCESS_OPEN)
            return (struct location){.segment = segment};
        while (segment->head < segment->tail &&
               !entry_is_live(segment_entry(segment, segment->head)))
            segment->head = segment_next(segment, segment->head);
        if (segment->head == segment->tail) {
            requeue_survivors(storage, segment);
            continue;
        }
        const struct location head = {segment, segment_entry(segment, segment->head)};
        segment->stamp = location_standing(head) & STANDING_STAMP;
        if (only || segment == settled)
            return head;
        settled = segment;
    }
}

void queues_pass_over(struct storage *storage, struct location head, uint32_t standing)
{
    struct segment *const segment = head.segment;
    const uint32_t links = atomic_load(&head.entry->standing) & STANDING_STAMP;
    if (segment->kind == SEGMENT_SINGLE) {
        entry_set_standing(head.entry, standing);
        dequeue(storage, segment);
        enqueue(storage, MAIN, segment, standing);
        return;
    }
    struct survivors *const survivors = &segment->survivors;
    const uint32_t offset = location_offset(head);
    const struct item item = entry_item(head.entry);
    segment->head = segment_next(segment, offset);
    entry_set_standing(head.entry, links | (standing & ~STANDING_STAMP));
    if (survivors->pages)
        entry_set_link(segment_entry(segment, survivors->last), LINK_SURVIVOR,
                       offset >> segment->shift);
    else
        survivors->first = offset;
    survivors->linked_below = (uint32_t)max_u64(survivors->linked_below, offset);
    survivors->last = offset;
    survivors->stamp = standing;
    survivors->pages |= segment_pages_of(segment, offset, entry_length(head.entry, &item));
}

void queues_transfer(struct storage *from, struct storage *to, struct segment *segment)
{
    dequeue(from, segment);
    limbo_transfer(from, to, segment);
    TAILQ_INSERT_HEAD(list_of(to, segment), segment, link);
    book(to, segment, 1);
    directory_set_stripe(to->directory, segment, to->stripe);
    review(to, segment);
}
