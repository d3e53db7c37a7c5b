/*
 * Aids that expose a touch of unlocked memory: page protection under debug=protect, and poison in
 * a program that was built with AddressSanitizer. The caller has the region claimed.
 */
#ifndef REGION_GUARD_H
#define REGION_GUARD_H

#include "region/record.h"

/* Whether a last unlock should guard the region. */
bool guard_is_wanted(void);

/* Makes the content untouchable, if the word is GUARDED. */
void guard_restore(const purgeable_region *region, uint32_t word);

/* Makes it touchable again. Fails if the process is out of mappings. */
bool guard_lift(const purgeable_region *region, uint32_t word);

#endif
