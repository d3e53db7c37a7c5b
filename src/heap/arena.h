/*
 * The library's two jemalloc arenas: one for purgeable pages and one for its own records. They
 * are made at first use, use no thread cache and no huge pages, and are separate from the
 * program's malloc. Nothing here reclaims, so it may be called under any other lock.
 */
#ifndef HEAP_ARENA_H
#define HEAP_ARENA_H

#include <stdbool.h>
#include <stddef.h>

#include "os/sync.h"

/* Zeroed memory for a record, or NULL. `size` is not 0. */
void *meta_alloc(size_t size);
/* `alignment` is a power of two. */
void *meta_alloc_aligned(size_t size, size_t alignment);
/* NULL is fine. */
void meta_free(void *record);
/* Returns the pages of freed records to the kernel. */
void meta_purge(void);

/* Page-aligned memory with unspecified content, or NULL. Freed pages leave RSS at once. */
void *arena_alloc_pages(size_t size);
void arena_free_pages(void *pages);

/* Whether jemalloc's arena number `index` is one of these two. */
bool arena_is_ours(unsigned index);

void arena_fork(enum fork_phase phase);

#endif
