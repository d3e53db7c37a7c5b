/*
 * What the shim does with the program's freed pages, as the library sees it. The library finds the
 * table by a weak symbol, which may change in any release. Any thread may call. errno is not kept.
 */
#ifndef HEAP_KEEPER_H
#define HEAP_KEEPER_H

#include <purgeable/api.h>
#include <stdbool.h>
#include <stdint.h>

#include "base/patience.h"
#include "heap/heap.h"

struct heap_keeper {
    /* Starts jemalloc and registers the shim's fork handlers. May be repeated. */
    void (*start)(void);

    /* Keeps a fork and the registration of fork handlers apart. */
    void (*gate)(enum fork_phase phase);

    /* jemalloc's mallocx and dallocx. Those that the shim exports may call the library. */
    void *(*allocate)(size_t size, int flags);
    void (*deallocate)(void *ptr, int flags);

    /* The bytes of freed pages that jemalloc's statistics do not know of. */
    uint64_t (*pooled)(void);

    /* What its own counters say of the heap, without `allocated`. False if they miss too much. */
    bool (*estimate)(struct heap_usage *usage);

    /* Drops every freed page. */
    void (*purge)(void);

    /* Drops about so many bytes of them, and returns how many. It may leave an arena's holes. */
    uint64_t (*purge_some)(uint64_t bytes);

    /* The kept bytes that have ever gone back, and those that large blocks have used again. */
    const _Atomic uint64_t *returned, *reused;

    /* Offers every freed page to the kernel. */
    void (*offer)(void);

    /* Offers and drops the pages that have been idle for so long. */
    void (*decay)(uint64_t offer_after, uint64_t drop_after);

    /* Where it notes what it offers, and what of that is used again. */
    struct patience *patience;

    /*
     * Gives up as many freed pages as RSS has grown by outside the heap. Returns whether so many
     * are left that growth is worth watching closely. The caller synchronises.
     */
    bool (*follow)(uint64_t anonymous_rss);

    /* Says that the thread has gone, so that nothing will return freed pages later. */
    void (*unwatched)(void);
};

PURGEABLE_API extern const struct heap_keeper purgeable_preload_keeper;

#endif
