/* The life of a region, for the calls that work by pointer. `call` is named in a complaint. */
#ifndef REGION_REGION_H
#define REGION_REGION_H

#include "region/record.h"

/* A locked region, or NULL with ENOMEM. */
purgeable_region *region_create(size_t size, bool zeroed);

void region_destroy(purgeable_region *region, const char *call);

/* The number of live regions that users have made. */
uint64_t region_count(void);

#endif
