/*
 * Large blocks. They are jemalloc's, so its statistics, its profiler and calls such as sdallocx
 * know them, but they are in one arena that gets its memory from the pool and gives it straight
 * back. Any thread may call. errno is not kept.
 */
#ifndef KEEPER_LARGE_H
#define KEEPER_LARGE_H

#include <jemalloc/jemalloc.h>
#include <stdbool.h>

#include "os/numbers.h"

/* Below this, an arena for each thread is worth more than a pool for all. */
#define LARGE_BYTES MIB

/* Called once. `index` is a new arena's, and `defaults` are jemalloc's own hooks. */
void large_prepare(unsigned index, extent_hooks_t *defaults);

/* False if the policy is the user's, or the program has bound this thread to an arena of its own.
 */
bool large_is_ours(void);

struct large_block {
    void *start;  /* NULL on failure. It is aligned to a page. */
    size_t fresh; /* The bytes that will be new to RSS once they are touched. */
};

/* `alignment` is a power of two, or 0. */
struct large_block large_allocate(size_t size, size_t alignment, bool zeroed);

/* Replaces any block of jemalloc's with a larger one. On failure the old one is untouched. */
struct large_block large_grow(void *old, size_t old_size, size_t size);

/*
 * Says that realloc has left a block of `size` where it is, for a program that uses so much of it.
 * Returns the bytes that will be new to RSS.
 */
size_t large_note_use(void *block, size_t used, size_t size);

/* Zeroes a range, but does not write to a page that reads so, and may never have been touched. */
void large_clear(char *start, size_t size);

/* Copies, and spares untouched pages in the same way. */
void large_copy(char *to, const char *from, size_t size);

#endif
