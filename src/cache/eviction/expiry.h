/*
 * Removing what has expired. Each segment knows its earliest deadline, and the directory that of
 * them all, so a cache with nothing due is not walked. Gets do not depend on any of this.
 */
#ifndef CACHE_EVICTION_EXPIRY_H
#define CACHE_EVICTION_EXPIRY_H

#include "cache/stripes/writer.h"
#include "reclaim/source.h"

/* The reclaimer's walk round a cache's segments. It is under the reclaim lock. */
struct expiry_lap {
    uint32_t number;      /* The last one that is done, or 0 between laps. */
    bool left_holes;      /* That would be worth closing under pressure. */
    uint64_t given_up_on; /* Stuck stripes, a bit each. */
    uint64_t ended_at, freed;
    uint64_t spent; /* Processor time. */
};

/* For each function, the writer holds no stripe, before or after. */

/* Goes on with the lap, or begins one if that is due. Returns the net bytes that it has freed. */
uint64_t expiry_go_on(struct writer *writer, struct expiry_lap *lap, struct expiry_terms *terms);

/* Removes all that has expired by now. It needs no lock. */
void expiry_remove_all(struct writer *writer);

#endif
