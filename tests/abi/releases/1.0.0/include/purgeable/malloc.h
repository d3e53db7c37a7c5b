/*
 * Purgeable memory by pointer. `ptr` is always the first byte of an allocation. Any other pointer
 * gets one line in the log and EINVAL, and changes nothing. Under the preload shim, plain free,
 * realloc and malloc_usable_size also accept what these functions allocate.
 */
#ifndef PURGEABLE_MALLOC_H
#define PURGEABLE_MALLOC_H

#include <purgeable/region.h>

#ifdef __cplusplus
extern "C" {
#endif

/*
 * Returns locked, page-aligned memory, which the caller frees. Any size is purgeable, 0 too, and
 * takes whole pages. Fails with ENOMEM, after discarding unlocked memory and trying again.
 */
PURGEABLE_API void *purgeable_malloc(size_t size);

/* As purgeable_malloc, zeroed. A product that overflows is ENOMEM. */
PURGEABLE_API void *purgeable_calloc(size_t count, size_t size);

/*
 * Resizes memory on which the caller holds the only lock, and returns it locked, with its rebuild
 * function and cost. If it moves, its old region handle ends. A NULL `ptr` allocates; a size of 0
 * does not free. On failure `ptr` is untouched: ENOMEM, or EINVAL if the lock count is not 1.
 */
PURGEABLE_API void *purgeable_realloc(void *ptr, size_t size);

/* Frees the memory, in any state. NULL is fine. */
PURGEABLE_API void purgeable_free(void *ptr);

/* Adds a lock. Fails with ENODATA if the content is gone; see purgeable_region_lock for the rest.
 */
PURGEABLE_API bool purgeable_lock(void *ptr);

/* Removes a lock, which any thread may have taken. After the last, the content may go. */
PURGEABLE_API void purgeable_unlock(void *ptr);

/* Drops the content now, if it is still there. Fails with EBUSY, and no effect, while locked. */
PURGEABLE_API bool purgeable_discard(void *ptr);

/* Whether the content is gone. Only a lock keeps a `false` from going out of date. */
PURGEABLE_API bool purgeable_is_discarded(const void *ptr);

/* The region whose data starts at `ptr`, or NULL. Any pointer may be asked about. */
PURGEABLE_API purgeable_region *purgeable_region_of(const void *ptr);

#ifdef __cplusplus
}
#endif

#endif
