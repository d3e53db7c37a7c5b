/*
 * How long memory must be idle before it is offered to the kernel.
 *
 * Taking an offer back costs far more than an ordinary use. So under `offer_after=auto`, memory
 * that keeps being taken back waits longer, for as long as the pool has ample room. Each cache has
 * a patience of its own, and so have the regions and the heap. Any thread may call.
 */
#ifndef BASE_PATIENCE_H
#define BASE_PATIENCE_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/* It starts as zeros. */
struct patience {
    _Atomic uint64_t offered, taken_back; /* Bytes, since `changed_at`. */
    _Atomic uint64_t changed_at;
    atomic_uint level;
};

static inline void patience_note_offer(struct patience *patience, uint64_t bytes)
{
    if (bytes > 0)
        atomic_fetch_add(&patience->offered, bytes);
}

static inline void patience_note_take_back(struct patience *patience, uint64_t bytes)
{
    if (bytes > 0)
        atomic_fetch_add(&patience->taken_back, bytes);
}

/* Learns from what has been noted, and returns the wait: nanoseconds, or NEVER. */
uint64_t patience_review(struct patience *patience, uint64_t now);

/* The longest wait that a review has returned lately. */
uint64_t patience_longest(uint64_t now);

void patience_set_ample_room(bool ample);

#endif
