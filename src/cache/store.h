/* Finding and storing entries under the latch: what put, remove and get-or-build share. */
#ifndef CACHE_STORE_H
#define CACHE_STORE_H

#include "cache/cache.h"

struct finding {
    struct spot spot;  /* Its `entry` is NULL if the key has none. */
    index_slot *slot;  /* The entry's. */
    index_slot *ghost; /* The key's, or NULL. */
};

/* Under the latch. It takes back the segments that it has to read. */
struct finding store_find(purgeable_cache *cache, uint64_t hash, const void *key, size_t key_size);

/* 0, or E2BIG. It needs no latch. */
int store_check_size(const struct item *item);

/*
 * A NEW segment with no number that holds the item alone, or NULL. It is called under no lock, and
 * reclaims, with no callbacks if `quietly`. With no `item->value`, the value is left to the caller.
 */
struct segment *store_make_single(const struct item *item, bool quietly);

/*
 * Under the latch: makes the item the key's value, and returns 0 or an errno. After a failure the
 * key has no value, unless the errno is EEXIST. `written` is where the item already is, if it is
 * anywhere: it is used in place if it can be. A segment that is still NEW afterwards was not used.
 */
int store_commit(purgeable_cache *cache, uint64_t hash, const struct item *item,
                 struct spot written, uint8_t effort);

/* The whole of a put, for any kind of item. Returns 0, or -1 with errno set. */
int store_put(purgeable_cache *cache, const struct item *item);

#endif
