/*
 * Segments that wait for readers to leave: to be freed, to lose the pages that they no longer want,
 * or to be offered. Nobody waits with them. The epoch is noted, and a later collection finishes.
 */
#ifndef CACHE_STORAGE_LIMBO_H
#define CACHE_STORAGE_LIMBO_H

#include "cache/storage/storage.h"

/* These are called under the storage's lock. */

/* New readers cannot reach `bytes` of the segment, which are to be given back. */
void limbo_add(struct storage *storage, struct segment *segment, uint64_t bytes);

/* Takes a numbered segment that is in no queue, and that new readers cannot reach. */
void limbo_retire(struct storage *storage, struct segment *segment);

/* Shuts new readers out of an OPEN segment, so that it can be offered. */
void limbo_close(struct storage *storage, struct segment *segment);

void limbo_transfer(struct storage *from, struct storage *to, struct segment *segment);

struct collection {
    const struct hazards *hazards;
    uint64_t sweeps; /* The index's count. */
    bool may_offer;
    size_t most; /* Of segments to free, and of tables. 0 is no limit. */

    /* These are added to. */
    uint64_t offered_bytes;
    uint64_t closing;       /* Segments that readers have yet to leave, to be offered. */
    uint64_t pinned_bytes;  /* Of values: what cannot go because refs hold it. */
    uint64_t queued_pinned; /* The part of that which the storage's `value_bytes` has too. */
    bool awaits_callback;   /* A notice or a visitor has kept pending bytes from going. */
    bool is_held_up;        /* A thread in mid-call has kept pending bytes from going. */
};

/* Under no lock: does what the scan allows. It makes its system calls under none either. */
void limbo_collect(struct storage *storage, struct collection *collection);

/* In the child of a fork: undoes the claims of the threads that are gone on one segment. */
void limbo_forget_absentees(struct storage *storage, struct segment *segment, bool visitors_too);

#endif
