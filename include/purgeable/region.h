/*
 * Purgeable memory by handle. A region keeps its address for life, and its content for as long as
 * it is locked. A call that breaks a rule below writes one line to the log and changes nothing.
 */
#ifndef PURGEABLE_REGION_H
#define PURGEABLE_REGION_H

#include <purgeable/api.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct purgeable_region purgeable_region;

/* The highest lock count of one region. */
#define PURGEABLE_MAX_LOCKS 16777215

/*
 * Returns a locked, page-aligned region with unspecified content, which the caller destroys.
 * Fails with ENOMEM, after freeing what could help and trying again.
 */
PURGEABLE_API purgeable_region *purgeable_region_create(size_t size);

/*
 * Makes a heap buffer (private, anonymous memory) purgeable in place, and returns it locked. Only
 * the pages wholly inside it are ever dropped. The region owns the buffer: `release`, unless NULL,
 * runs at destroy. It must not overlap other purgeable memory. If it has a whole page inside, the
 * calls in malloc.h know it by `data`. On failure the caller still owns it: EINVAL if `data` is
 * NULL or is known to them already, or ENOMEM.
 */
PURGEABLE_API purgeable_region *purgeable_region_adopt(void *data, size_t size,
                                                       void (*release)(void *data));

/* Frees the region, in any state. NULL is fine. */
PURGEABLE_API void purgeable_region_destroy(purgeable_region *region);

/* The address of the content. It never moves, and may be touched only under a lock. */
PURGEABLE_API void *purgeable_region_data(const purgeable_region *region);

/* The size that the region was made with. */
PURGEABLE_API size_t purgeable_region_size(const purgeable_region *region);

/*
 * Adds a lock. Fails, with the count unchanged, with ENODATA if the content is gone and was not
 * rebuilt, EOVERFLOW at PURGEABLE_MAX_LOCKS, EDEADLK inside the region's own rebuild function, or
 * EINVAL if `region` is NULL.
 */
PURGEABLE_API bool purgeable_region_lock(purgeable_region *region);

/* Removes a lock, which any thread may have taken. After the last, the content may go. */
PURGEABLE_API void purgeable_region_unlock(purgeable_region *region);

/* Drops the content now, if it is still there. Fails with EBUSY, and no effect, while locked. */
PURGEABLE_API bool purgeable_region_discard(purgeable_region *region);

/* Whether the content is gone. Only a lock keeps a `false` from going out of date. */
PURGEABLE_API bool purgeable_region_is_discarded(const purgeable_region *region);

/*
 * Makes a lock on discarded content call `rebuild`, which writes all `size` bytes and returns
 * true. One thread rebuilds while the others wait. If it returns false, that lock fails and a
 * later one tries again. It must return, not throw or jump out. NULL removes the function.
 */
PURGEABLE_API void purgeable_region_set_rebuild(purgeable_region *region,
                                                bool (*rebuild)(void *data, size_t size,
                                                                void *context),
                                                void *context);

/*
 * Says what losing the content would cost; cheap regions go first. Until this is called, the cost
 * is the run time of the last rebuild or, before any, a nanosecond for each byte.
 */
PURGEABLE_API void purgeable_region_set_rebuild_cost(purgeable_region *region,
                                                     uint64_t nanoseconds);

#ifdef __cplusplus
}
#endif

#endif
