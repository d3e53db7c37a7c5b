/*
 * Caches of middling blocks, for a process with a crowd of threads.
 *
 * A thread's own cache can be emptied only by that thread, and one block of each size up to 32 KiB
 * comes to a quarter of a megabyte. Without any cache such a block costs ten times as much. So in a
 * crowd they go through a cache for each processor instead, which any thread can empty.
 *
 * Any thread may call.
 */
#ifndef KEEPER_CROWD_H
#define KEEPER_CROWD_H

#include <stdbool.h>
#include <stddef.h>

#include "os/numbers.h"

#define CROWD_THREADS 32
/* Blocks of up to this size stay with their thread. */
#define CROWD_SMALL (4 * KIB)

/* As mallocx and sdallocx, for `flags` that name no cache. */
void *crowd_allocate(size_t size, int flags);
void crowd_free(void *ptr, size_t size);

/* Empties the caches. One that is in use is passed over, or waited for if the caller will `wait`.
 */
void crowd_flush(bool wait);

/* In the child of a fork. */
void crowd_after_fork(void);

#endif
