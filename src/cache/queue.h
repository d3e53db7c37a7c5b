/*
 * The two queues, and the books on what is live in them. Nothing here touches the index. It is all
 * under the cache's latch.
 */
#ifndef CACHE_QUEUE_H
#define CACHE_QUEUE_H

#include "cache/cache.h"

void queue_init(struct queue *queue);

/* Writes a DEAD entry at the tail of the PACKED log. Its `entry` is NULL for lack of memory. */
struct spot queue_append(purgeable_cache *cache, enum queue_name name, const struct item *item);

/* Puts a NEW, numbered segment at the tail. */
void queue_add(purgeable_cache *cache, enum queue_name name, struct segment *segment);

/* Moves a queued segment of one entry to the tail of a queue. */
void queue_move_single(purgeable_cache *cache, enum queue_name name, struct segment *segment);

/* Makes an entry in a queued segment LIVE. */
void queue_count_in(purgeable_cache *cache, struct spot spot);

/* Makes it DEAD, and retires the segment if that was its last. The index no longer leads to it. */
void queue_count_out(purgeable_cache *cache, struct spot spot);

/* The first live entry. Its `entry` is NULL if there is none, perhaps because of a loss just now.
 */
struct spot queue_head(purgeable_cache *cache, enum queue_name name);

bool queue_take_back(purgeable_cache *cache, struct segment *segment);

/* Makes a queued segment safe to use. Returns false if the kernel has taken it: it is retired. */
static inline bool queue_open(purgeable_cache *cache, struct segment *segment)
{
    return !segment->offered || queue_take_back(cache, segment);
}

/* Takes a segment out of its queue, and its live entries off the books, and retires it. */
void queue_retire(purgeable_cache *cache, struct segment *segment);

/* Retires the tails that have nothing live in them. */
void queue_retire_empty(purgeable_cache *cache);

/* The oldest segment that is worth compacting, if too much of the cache is holes; or NULL. */
struct segment *queue_sparse_segment(purgeable_cache *cache);

#endif
