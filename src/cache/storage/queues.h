/* A storage's two queues, and the books on what is live in them. It is all under its lock. */
#ifndef CACHE_STORAGE_QUEUES_H
#define CACHE_STORAGE_QUEUES_H

#include "cache/storage/storage.h"

void queues_init(struct storage *storage);

/* The last segment for an item that is packed, if it has room. It may not be OPEN. */
static inline struct segment *queues_tail(const struct storage *storage, enum queue_name name,
                                          const struct item *item)
{
    struct segment *const tail = storage->queues[name].open[segment_kind_for(item)];
    return tail && tail->tail + item_footprint(item) <= tail->size ? tail : NULL;
}

static inline bool queues_is_open_tail(const struct storage *storage, const struct segment *segment)
{
    return segment->kind != SEGMENT_SINGLE &&
           segment == storage->queues[segment->queue].open[segment->kind];
}

/* Puts a NEW, numbered segment at the tail. */
void queues_add(struct storage *storage, enum queue_name name, struct segment *segment,
                uint32_t stamp);

/* Makes an entry in a queued segment LIVE. `item` is the entry's. */
void queues_count_in(struct storage *storage, struct location at, const struct item *item);

/* Makes it DEAD, and retires the segment if that was its last. The index no longer leads to it. */
void queues_count_out(struct storage *storage, struct location at, const struct item *item);

/* The segment with the oldest entry, or NULL if the queue is empty. */
struct segment *queues_oldest(const struct storage *storage, enum queue_name name);

/* The last segment of some list, or NULL if all are empty. */
struct segment *queues_any_last(const struct storage *storage);

/* The oldest entry. With no `entry`, its segment is not OPEN; with no `segment`, there is none. */
struct location queues_head(struct storage *storage, enum queue_name name);

/* Sends the entry at a head to the tail of main, with a new standing, and without copying it. */
void queues_pass_over(struct storage *storage, struct location head, uint32_t standing);

/* Moves a segment that is not in use to the head of the same queue in another storage. */
void queues_transfer(struct storage *from, struct storage *to, struct segment *segment);

/* Takes a segment out of its queue and off the books, with any live entries, and retires it. */
void queues_retire(struct storage *storage, struct segment *segment);

/* Retires the tails that have nothing live in them. */
void queues_retire_empty(struct storage *storage);

/* Makes every segment stale: the index has forgotten their entries, and none is appended to. */
void queues_note_clear(struct storage *storage);

static inline bool queues_is_stale(const struct storage *storage, const struct segment *segment)
{
    return segment->clears != storage->clears;
}

/* The oldest segment that is worth compacting, if too much of the storage is holes; or NULL. */
struct segment *queues_sparse_segment(const struct storage *storage);

/* Says that it is not, until it loses another entry. */
void queues_forget_sparse(struct storage *storage, struct segment *segment);

#endif
