/*
 * Where purgeable pages come from: an arena of their own if jemalloc is the process's allocator,
 * and plain mappings if not. Either way they get no huge pages, and freeing them gives up their
 * addresses too. Nothing here reclaims, so it may be called under any other lock. errno is kept.
 */
#ifndef HEAP_ARENA_H
#define HEAP_ARENA_H

#include <stdbool.h>
#include <stddef.h>

#include "os/sync.h"

/* Page-aligned memory with unspecified content, or NULL. `size` is whole pages. */
void *arena_alloc_pages(size_t size);
void arena_free_pages(void *pages, size_t size);

/* Whether jemalloc's arena number `index` is this one. */
bool arena_is_ours(unsigned index);

void arena_fork(enum fork_phase phase);

#endif
