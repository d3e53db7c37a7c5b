/*
 * Runs of whole pages, for regions and for the segments of caches.
 *
 * They are cut from slabs that come from arena.h, up to 64 of one size to a slab. Asking for each
 * would cost a system call and perhaps a mapping, and neighbours could not be dropped in one call.
 *
 * Any thread may call, under any lock but those of arena.h and meta.h. Nothing here reclaims.
 */
#ifndef HEAP_SPAN_H
#define HEAP_SPAN_H

#include <stdbool.h>
#include <stddef.h>

#include "os/sync.h"

/* 64 TiB, half of the address space. Nothing larger is tried. */
#define SPAN_MAX ((size_t)1 << 46)

struct slab;

struct span {
    char *start;
    struct slab *slab;
    bool zeroed;
};

/* The bytes that a span of `size` owns: whole pages, and under an eighth more than asked. */
size_t span_capacity(size_t size);

/* `size` is at most SPAN_MAX. */
bool span_alloc(size_t size, struct span *span);

enum span_content {
    SPAN_USED,    /* Ordinary pages, which may be kept for the next span. */
    SPAN_STALE,   /* Pages that must not be reused as they are: the kernel may still zero them. */
    SPAN_DROPPED, /* No pages. */
};

void span_free(struct slab *slab, char *start, enum span_content content);

/* Says that mlock keeps pages from being dropped, so free ones may not be zeros. Warns once. */
void span_note_pinned(void);

/* Drops the pages of those `units` that have a bit, a run at a time. Returns the bytes. */
size_t span_drop_each(char *start, size_t unit, uint64_t units);

/* Asks the kernel whether mlock holds any of the pages, and notes it as above if so. */
bool span_can_drop(char *start, size_t size);

/* The bytes of freed spans that still have their pages. */
size_t span_kept_bytes(void);

/* Drops those, and returns the bytes. */
size_t span_purge(void);

void span_fork(enum fork_phase phase);

#endif
