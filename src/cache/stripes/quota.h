/*
 * A limit that is exact, and that writers seldom touch. Each stripe has a lease: room that it has
 * been granted and has not used. What is granted never grows past the limit, so neither does what
 * is used. At the limit, a put takes the room of the entry that it evicts, and writes nothing here.
 *
 * A lease is under its stripe's lock.
 */
#ifndef CACHE_STRIPES_QUOTA_H
#define CACHE_STRIPES_QUOTA_H

#include <stdatomic.h>
#include <stdbool.h>

#include "os/numbers.h"

enum quota_name {
    QUOTA_COUNT,
    QUOTA_COST,
    QUOTA_NAMES
};

struct quota {
    _Atomic uint64_t limit; /* 0 is none, though the total must still fit in 64 bits. */
    _Atomic uint64_t granted;
    /* The leases have been recalled, and stripes give back what they do not use. */
    atomic_bool is_tight;
};

bool quota_extend(struct quota *quota, uint64_t *lease, uint64_t needed);

/* Makes the lease at least `needed`, if there is room for that. */
static inline bool quota_cover(struct quota *quota, uint64_t *lease, uint64_t needed)
{
    return *lease >= needed || quota_extend(quota, lease, needed);
}

static inline void quota_give_back(struct quota *quota, uint64_t *lease)
{
    if (*lease > 0)
        atomic_fetch_sub(&quota->granted, *lease);
    *lease = 0;
}

/* Only a limit that has just been lowered can be. */
static inline bool quota_is_exceeded(const struct quota *quota)
{
    const uint64_t limit = atomic_load(&quota->limit);
    return limit > 0 && atomic_load(&quota->granted) > limit;
}

#endif
