/* Evicting for the reclaimer, which wants bytes. What would free none is passed over. */
#ifndef CACHE_EVICTION_PRESSURE_H
#define CACHE_EVICTION_PRESSURE_H

#include "cache/stripes/writer.h"
#include "reclaim/tally.h"

/* One release. */
struct pressure {
    const struct hazards *hazards;
    enum aim aim;
    uint64_t now;
    uint64_t stuck_stripes; /* It keeps out of these if it can, since others wait for it. */

    uint64_t object_bytes; /* Of objects that are to be destroyed or to discard. */
    uint64_t asked_bytes;  /* The latter, which may refuse. */
    size_t passed_in_a_row;
    unsigned main_rests; /* Evictions for which main is left alone, since its head was held. */
};

static inline bool pressure_avoids(const struct pressure *pressure, unsigned stripe)
{
    return stripe != NO_STRIPE && (pressure->stuck_stripes >> stripe & 1);
}

/* What evicting the object of a live entry would give back, with its record; perhaps 0. */
size_t pressure_object_bytes(const struct pressure *pressure, struct location at);

/*
 * Runs the policy until `quota` bytes are free, or until keeping hot entries has cost `effort`.
 * Returns the net bytes. The writer holds no stripe, before or after.
 */
uint64_t pressure_evict(struct writer *writer, struct pressure *pressure, uint64_t quota,
                        uint64_t effort);

/* The same for all that can go, whatever its hits, or until `enough` bytes are free. */
uint64_t pressure_evict_all(struct writer *writer, struct pressure *pressure, uint64_t enough);

#endif
