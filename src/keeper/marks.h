/*
 * What a program has done to the pages of blocks in jemalloc's arenas. From 128 KiB on, glibc may
 * unmap a block when it is freed, so programs get away with leaving a guard page in one. Few touch
 * the heap's mappings at all, so only the kind of change is noted, and from then on it is undone
 * for every such block. The pool has its own, exact notes.
 *
 * Nothing here waits or calls jemalloc, and errno is kept.
 */
#ifndef KEEPER_MARKS_H
#define KEEPER_MARKS_H

#include <stdbool.h>
#include <stddef.h>

#include "os/numbers.h"

#define LEAST_MARKED (128 * KIB)

enum mark {
    MARK_PROTECTED = 1,
    MARK_DONTFORK = 2,
    MARK_WIPEONFORK = 4,
    MARK_GUARDED = 8,
    MARK_REPLACED = 16 /* Only a new mapping undoes it. */
};

/* Says that jemalloc has mapped a range for its arenas, or unmapped one. */
void marks_add_heap(const void *start, size_t size);
void marks_remove_heap(const void *start, size_t size);

/* Says that the program is about to change a range. Returns whether that may be in the heap. */
bool marks_note(const void *start, size_t size, enum mark mark);

bool marks_exist(void);

/* Whether jemalloc fills a block as it is freed, which is before the pool can undo anything. */
bool marks_cover_the_pool(void);

/* Undoes all but a replacement in whole pages, and keeps their content. */
void marks_lift(void *start, size_t size);

/* Undoes everything, in a block that is being freed. */
void marks_erase(void *start, size_t size);

#endif
