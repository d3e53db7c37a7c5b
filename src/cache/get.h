/* The lock-free way in. */
#ifndef CACHE_GET_H
#define CACHE_GET_H

#include "cache/cache.h"

/* A get that leaves the counting to the caller. Returns 0 or an errno. */
int get_uncounted(purgeable_cache *cache, struct reader *reader, uint64_t hash, const void *key,
                  size_t key_size, purgeable_ref *ref);

/* Checks a get's arguments, as `call`, and empties the ref. NULL is a failure, with errno set. */
struct reader *get_prepare(const purgeable_cache *cache, const void *key, size_t key_size,
                           purgeable_ref *ref, const char *call);

#endif
