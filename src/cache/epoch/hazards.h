/*
 * What one scan of the pins found in one domain. It waits for nobody, and is taken under no lock.
 * It stays true of all that became unreachable before it began, since no new pin can get there.
 */
#ifndef CACHE_EPOCH_HAZARDS_H
#define CACHE_EPOCH_HAZARDS_H

#include "cache/epoch/pins.h"

#define INLINE_HAZARDS 32
/* Places that differ only in so many low bits are kept together. */
#define HAZARD_GROUP_BITS 8

/* It points into itself, so it must not be copied. */
struct hazards {
    uint64_t oldest_epoch; /* Nobody is LOOKING in an earlier one. */
    size_t count;          /* Of distinct places that are held. */

    size_t mask;
    uint64_t *table; /* Open addressing: a place above a length, or 0. */
    uint64_t few[INLINE_HAZARDS];
};

/* If there is no memory to note them all, `oldest_epoch` is 0, so that none counts as over. */
void hazards_scan(struct hazards *hazards, const struct domain *domain);

void hazards_free(struct hazards *hazards);

static inline bool hazards_outlived(const struct hazards *hazards, uint64_t epoch)
{
    return epoch < hazards->oldest_epoch;
}

bool hazards_hold(const struct hazards *hazards, uint64_t place);

/* Visits the held places in whole groups from `first` up to `end`. Lengths stop at 128 MiB. */
void hazards_each(const struct hazards *hazards, uint64_t first, uint64_t end,
                  void (*visit)(uint64_t place, size_t length, void *context), void *context);

#endif
