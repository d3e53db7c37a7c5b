/*
 * Telling the user of entries that have left, and asking objects to discard.
 *
 * Neither may happen under the latch, and noting it must not need memory, which may be what is
 * short. So the note is the entry's own `fate`, and its segment stays until it has been read.
 */
#ifndef CACHE_NOTICE_H
#define CACHE_NOTICE_H

#include "cache/cache.h"

/* Under the latch: an entry, now DEAD, has left. Its segment may be retired, but is not offered. */
void notice_departure(purgeable_cache *cache, struct spot spot, purgeable_eviction reason);

/* Under the latch: the kernel has taken this many entries. */
void notice_lost(purgeable_cache *cache, uint64_t entries);

/* Under the latch: a live object is to be asked to discard its content. */
void notice_discard_request(purgeable_cache *cache, struct spot spot);

static inline bool notices_are_waiting(const purgeable_cache *cache)
{
    return cache->notices > 0 || cache->lost_notices > 0;
}

/* Whether the calling thread is inside one of this cache's callbacks. */
bool notices_are_being_delivered(const purgeable_cache *cache);

/*
 * Delivers what is waiting, letting go of the latch for each call. Inside one of the cache's own
 * callbacks it leaves that to the outer delivery. It stops if callbacks keep causing more.
 */
void notices_deliver(purgeable_cache *cache);

#endif
