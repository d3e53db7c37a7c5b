/*
 * Regions and objects that a cache owns. The record is the value of a FOREIGN entry, so a pin
 * keeps the record alive, and the record's own count keeps the object alive. A region is an object
 * whose callbacks are the library's. Whatever may call a callback runs under no lock.
 */
#ifndef CACHE_FOREIGN_H
#define CACHE_FOREIGN_H

#include <purgeable/cache.h>

#include "cache/entry.h"
#include "reclaim/tally.h"

struct purgeable_object_type {
    void (*destroy)(void *object);
    /* These are all set, or all NULL. */
    bool (*begin_access)(void *object);
    void (*end_access)(void *object);
    void (*discard_if_possible)(void *object);
    bool (*is_discarded)(void *object);
};

struct foreign {
    void *object;
    size_t size;
    bool is_region;
    purgeable_object_type type;
    struct segment *segment;

    _Atomic uint64_t holds; /* One is the cache's, and one is each ref's. */
    /* It has been asked to discard, and is not asked again before this time or its next use. */
    _Atomic uint64_t rests_until;
};

static inline struct foreign *foreign_in(const struct item *item)
{
    return (struct foreign *)item->value;
}

/* Fails if the object is already being destroyed. Calls no callback. */
bool foreign_hold(struct foreign *foreign);

/* The last one destroys the object. */
void foreign_drop(struct foreign *foreign);

/* Returns false if the content is gone. */
bool foreign_begin_access(struct foreign *foreign);
void foreign_end_access(struct foreign *foreign);

/* Says that the object has been used, and may have content to discard again. */
void foreign_wake(struct foreign *foreign);

/* Asks a discardable object to discard, and returns whether it has. */
bool foreign_discard(struct foreign *foreign);

/* Whether the content is a region's, and will come back at the next lock. Calls no callback. */
bool foreign_can_rebuild(const struct foreign *foreign);

/* Under the latch: whether the cache has nothing to gain by evicting it now. A region's pages
 * are the reclaimer's business. */
bool foreign_is_spent(const struct foreign *foreign, enum aim aim);

/* What evicting it gives back: the object, and the records of it. */
size_t foreign_bytes(const struct foreign *foreign);

#endif
