/*
 * What a program has done to the pages of its blocks, page by page. From 128 KiB on, glibc may
 * unmap a block when it is freed, so programs get away with leaving a guard page in one.
 *
 * A mark can outlive its change, as after a raw system call. So marks are undone only in memory
 * that the program is giving up.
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
    MARK_NONE = 0,
    MARK_PROTECTED = 1,
    MARK_DONTFORK = 2,
    MARK_WIPEONFORK = 4,
    MARK_GUARDED = 8,
    MARK_REPLACED = 16 /* Only a new mapping undoes it. */
};

/* Says that the program is about to change a range of the heap. */
void marks_note(const void *start, size_t size, enum mark mark);

/* Says that the program has undone a change, anywhere. */
void marks_forget(const void *start, size_t size, enum mark mark);

/* False until the first one is noted. */
bool marks_exist(void);

/* Whether any page that the range touches has one. */
bool marks_are_in(const void *start, size_t size);

/* Makes the whole pages of a range readable, in a block that is to be copied and then freed. */
void marks_lift(void *start, size_t size);

/* Undoes everything in the whole pages of a range, whose content may be lost. */
void marks_erase(void *start, size_t size);

/*
 * In a forked child, before anything is mapped: reserves the holes that MADV_DONTFORK has left.
 * jemalloc and the pool take those addresses for their own, so no other mapping may get them.
 */
void marks_after_fork(void);

#endif
