/*
 * Keeping the stripes in one order. A writer evicts from its own stripe, and steals a segment when
 * another's head has grown much older than its own. Stripes thus grow and shrink with their use.
 */
#ifndef CACHE_EVICTION_BALANCE_H
#define CACHE_EVICTION_BALANCE_H

#include "cache/stripes/writer.h"

void balance(struct writer *writer, enum queue_name name);

/* Before an eviction from the queue. It does not pause. */
static inline void balance_if_due(struct writer *writer, enum queue_name name)
{
    if (--writer->own->until_balance < 0 || writer->own->storage.lengths[name] == 0)
        balance(writer, name);
}

/* Gets entries for a writer whose stripe has none, or fails if no stripe has any. It may pause. */
bool balance_refill(struct writer *writer, enum queue_name name);

/* If the cache has become far too small for a stripe, takes some of its segments. It may pause. */
bool balance_absorb(struct writer *writer, unsigned stripe);

#endif
