/*
 * The reclaim lock. It guards the gauge, and all that looks at memory or releases it. Taking it
 * saves errno, and letting go puts that back.
 */
#ifndef RECLAIM_LOCK_H
#define RECLAIM_LOCK_H

#include <stdbool.h>

#include "os/sync.h"

int reclaim_lock(void);
bool reclaim_try_lock(int *saved);

/*
 * Inside malloc the caller may hold a lock that one of the program's fork handlers wants, while
 * the forking thread holds ours. Giving up after a while breaks that cycle.
 */
bool reclaim_lock_from_malloc(int *saved);

/*
 * Fails if another thread finishes a look first, which then serves for this one too. Queueing for
 * a look of its own could take a thread many turns on a crowded processor.
 */
bool reclaim_lock_or_share(int *saved);

/* Under the lock: says that a look is finished. */
void reclaim_lock_note_look(void);

void reclaim_unlock(int saved);

/* How long to leave the lock alone between two slices of a long job. */
uint64_t reclaim_lock_handover(void);

void reclaim_lock_fork(enum fork_phase phase);

#endif
