/* Tables that a cache has replaced, and that a reader may still be in. Under the cache's latch. */
#ifndef CACHE_GARBAGE_H
#define CACHE_GARBAGE_H

#include <stddef.h>
#include <stdint.h>

struct garbage {
    struct scrap *newest;
    size_t bytes;
};

/* Takes memory from meta_alloc that new readers can no longer reach. NULL is fine. */
void garbage_add(struct garbage *garbage, void *memory, size_t size);

/* Frees what was added before the epoch `oldest`, which pins_scan returned. */
void garbage_collect(struct garbage *garbage, uint64_t oldest);

#endif
