/*
 * Regions for other parts of the library to build on. The reclaimer, the census and the `debug`
 * setting pass over an owned region, and pointer lookup does not find it: its owner is a source
 * of its own, and decides when it is offered or dropped. The public purgeable_region functions
 * work on it. Nothing here calls the reclaimer, so all of it may run under a source's locks.
 */
#ifndef REGION_OWNED_H
#define REGION_OWNED_H

#include <purgeable/region.h>

/*
 * A locked region with unspecified content, or NULL. The caller calls reclaim_admit before, and
 * reclaim_after_failure after a NULL.
 *
 * Destroying a region may keep its pages for the next one, up to a few MiB in all. Discard it
 * first where they must leave RSS.
 */
purgeable_region *region_create_owned(size_t size);

/*
 * Offers an unlocked region to the kernel, and returns the bytes: 0 if it is locked, already
 * offered or gone, or if the kernel refuses. The next lock takes it back, or fails.
 */
size_t region_offer(purgeable_region *region);

#endif
