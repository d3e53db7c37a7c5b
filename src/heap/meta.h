/*
 * Memory for the library's own records. It comes straight from the kernel, so that the library
 * works the same beside any malloc, never calls one, and adds nothing to the program's heap.
 *
 * Any thread may call, under any other lock. Nothing here reclaims. errno is kept.
 */
#ifndef HEAP_META_H
#define HEAP_META_H

#include <stddef.h>

#include "os/sync.h"

/* Zeroed memory that is aligned to 16, or NULL. `size` is not 0. */
void *meta_alloc(size_t size);

/* `alignment` is a power of two, and at most 64 KiB. */
void *meta_alloc_aligned(size_t size, size_t alignment);

/* NULL is fine. */
void meta_free(void *record);

/* Returns the pages of freed records to the kernel. */
void meta_purge(void);

void meta_fork(enum fork_phase phase);

#endif
