/*
 * What is done to a region's pages. Unless it says otherwise, each function needs the region
 * claimed, takes the word as it was before the claim, and leaves publishing to the caller.
 */
#ifndef REGION_CONTENT_H
#define REGION_CONTENT_H

#include "base/patience.h"
#include "region/record.h"

extern struct patience content_patience;

struct extent {
    char *start;
    size_t size;
};

/* The whole pages that the region owns: its span, or those wholly inside an adopted buffer. */
struct extent content_extent(const purgeable_region *region, uint32_t word);

/* What the region counts for: its size in whole pages, or an adopted buffer's extent. */
size_t content_bytes(const purgeable_region *region, uint32_t word);

/* The same with no claim, which may be a page too many for an adopted buffer. */
size_t content_weight(const purgeable_region *region, uint32_t word);

/* Offers INTACT content. Returns the new word: OFFERED, or as it was, or at worst DISCARDED. */
uint32_t content_offer(purgeable_region *region, uint32_t word);

/* Takes OFFERED content back. Returns the new word: INTACT or DISCARDED. */
uint32_t content_take_back(purgeable_region *region, uint32_t word);

/* Looks at OFFERED content. Returns the new word: as it was, or DISCARDED. */
uint32_t content_inspect(purgeable_region *region, uint32_t word);

/* Drops the pages, and returns the DISCARDED word. */
uint32_t content_discard(purgeable_region *region, uint32_t word);

/* The bookkeeping of a discard, for a caller that has tried to drop the pages itself. */
uint32_t content_forget(purgeable_region *region, uint32_t word, bool dropped);

/* Frees the witnesses, if the word has any. */
void content_free_witnesses(purgeable_region *region, uint32_t word);

#endif
