/*
 * A cache and some regions beside a plain record of what they must hold. Each step makes one call,
 * chosen by its argument, and aborts if the library disagrees with the record. Discards, reclaims,
 * offers and MADV_PAGEOUT are among the steps. It needs the library to itself, with no thread.
 */
#ifndef SUPPORT_MODEL_H
#define SUPPORT_MODEL_H

#include "support/support.h"

struct model;

/*
 * With a callback the record learns of evictions, and so can insist on hits. Without one, it can
 * do so only until something may have been evicted.
 */
struct model *model_create(size_t keys, bool with_callback);

/* Gives entries lifetimes too. `suspend` is to move the clock on by so many nanoseconds. */
void model_use_expiry(struct model *model, void (*suspend)(uint64_t));

void model_step(struct model *model, uint64_t choice);

/* Checks that the counts add up and nothing is left. Returns the number of hits that it saw. */
size_t model_destroy(struct model *model);

#endif
