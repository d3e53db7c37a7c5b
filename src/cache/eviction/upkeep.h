/* Deferred work: what a change leaves to be done in small steps, by later calls or by the thread.
 */
#ifndef CACHE_EVICTION_UPKEEP_H
#define CACHE_EVICTION_UPKEEP_H

#include "cache/stripes/writer.h"

/* For each function, the writer holds no stripe, before or after. */

/* One step for one stripe: it sweeps a shard, compacts a segment, shrinks a table, and collects. */
void upkeep_step(struct writer *writer, unsigned stripe);

/* Takes such steps until there is no more to do, or until the deadline. If there is one, it leaves
 * out the stripes that are stuck. */
void upkeep_all(struct writer *writer, uint64_t deadline);

/* Some of the evictions that a lowered limit calls for. Returns whether more are needed. For this
 * one, the writer may hold a stripe before. */
bool upkeep_limits(struct writer *writer);

/* Removes the regions that have been discarded. */
void upkeep_regions(struct writer *writer);

enum collecting {
    COLLECT_FREE_STRIPES, /* Not those that are stuck. */
    COLLECT_ALL,
    COLLECT_AND_OFFER
};

/* Collects in the stripes, with a scan of its own. */
struct collection upkeep_collect(struct stripes *stripes, enum collecting collecting);

/*
 * Offers the segments that were last used at or before `idle_since`, and returns the bytes. What
 * readers have yet to leave is offered by a later collection. Sets whether the walk was finished.
 */
size_t upkeep_offer(struct writer *writer, uint64_t idle_since, uint64_t deadline, bool *finished);

/* Takes back every segment that is on offer. */
void upkeep_take_back(struct writer *writer);

#endif
