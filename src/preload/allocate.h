/*
 * The paths that every allocation function shares. The usual malloc and free each end in one jump
 * to jemalloc, because a call and a test after it would cost a third more.
 */
#ifndef PRELOAD_ALLOCATE_H
#define PRELOAD_ALLOCATE_H

#include "keeper/backend.h"
#include "keeper/meter.h"

/* Without this, gcc gives the usual case a taken branch before its jump. */
#define OFF_THE_PATH __attribute__((cold))

/* Once the process has used purgeable memory, a failed malloc has something to discard. */
extern HIDDEN atomic_bool purgeable_in_use;

/*
 * All ones until there are purgeable pointers, or marks on the heap. From then on free has to look
 * at what starts on a page.
 */
extern HIDDEN _Atomic uintptr_t special_mask;

HIDDEN void expect_special_blocks(void);

/* Relaxed, here and below: whatever hands a special pointer over also orders the new values. */
static inline bool purgeable_is_in_use(void)
{
    return __builtin_expect(atomic_load_explicit(&purgeable_in_use, memory_order_relaxed), 0);
}

static inline bool may_be_special(const void *ptr)
{
    return __builtin_expect(
        ((uintptr_t)ptr & atomic_load_explicit(&special_mask, memory_order_relaxed)) == 0, 0);
}

/* `flags` are mallocx's, and `report` is what meter_expires said. It fails with ENOMEM. */
HIDDEN OFF_THE_PATH void *allocate_slowly(size_t size, int flags, bool report);

HIDDEN OFF_THE_PATH void *allocate_carefully(size_t size);

static inline void *allocate(size_t size)
{
    if (meter_expires(size))
        return allocate_slowly(size, 0, true);
    return purgeable_is_in_use() ? allocate_carefully(size) : jemalloc_malloc(size);
}

HIDDEN OFF_THE_PATH void deallocate_slowly(void *ptr);

static inline void deallocate(void *ptr)
{
    if (may_be_special(ptr) || meter_wants_free())
        deallocate_slowly(ptr);
    else
        jemalloc_free(ptr);
}

/* `ptr` is not NULL, and `size` is not 0. It fails with ENOMEM. */
HIDDEN void *reallocate(void *ptr, size_t size);

/* As rallocx. */
HIDDEN void *reallocate_with(void *ptr, size_t size, int flags);

/* `ptr` is not NULL. */
HIDDEN size_t usable_size(const void *ptr);

#endif
