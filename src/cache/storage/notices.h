/*
 * What the user is still to be told: that an entry has left, or that an object should discard.
 * Neither may happen under a lock, and noting it must not need memory. So the note is the entry's
 * own state, and its segment stays until it has been read. It is all under the storage's lock.
 */
#ifndef CACHE_STORAGE_NOTICES_H
#define CACHE_STORAGE_NOTICES_H

#include "cache/storage/storage.h"

/* Chains an entry whose state calls for a notice. Its segment is OPEN. */
void notices_add(struct storage *storage, struct location at);

/* Says that the reclaimer is counting on a notice to free so many bytes of an object. */
void notices_promise(struct storage *storage, uint64_t bytes);
void notices_withdraw(struct storage *storage, uint64_t bytes);

static inline uint64_t notices_waiting(const struct storage *storage)
{
    return storage->notice_count + storage->lost_notices;
}

/* The oldest, with a visit to its segment begun. It has no `entry` if the kernel took that. */
struct location notices_take(struct storage *storage);

/* Ends that visit. `promised` is what the notice was to free, if anything. */
void notices_finish(struct storage *storage, struct location taken, uint64_t promised);

#endif
