/* What a cache could give the reclaimer, and what each part of that is worth. */
#ifndef CACHE_EVICTION_APPRAISAL_H
#define CACHE_EVICTION_APPRAISAL_H

#include "cache/eviction/pressure.h"

/*
 * Calls `show` for the segments, perhaps under a stripe's lock. Of many that are alike, it shows a
 * sample, each with the bytes of those that it stands for. Packed values in a stuck stripe are
 * not waited for, and count as the least valuable of the rest. The writer holds no stripe, before
 * or after.
 */
void appraise(struct writer *writer, const struct pressure *pressure,
              void (*show)(double value, size_t bytes, void *context), void *context);

#endif
