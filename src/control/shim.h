/*
 * The library's side of the preload shim, which keeps no state of its own. These symbols are
 * exported under the version PURGEABLE_PRIVATE, and may change in any release. Each keeps errno.
 */
#ifndef CONTROL_SHIM_H
#define CONTROL_SHIM_H

#include <purgeable/api.h>

#include "heap/heap.h"

/*
 * From the shim's constructor. `route` is told whether the process uses purgeable memory: at once,
 * and again just before it first does.
 */
PURGEABLE_API void purgeable_shim_attach(void (*route)(bool in_use));

/* The calling thread has asked malloc for `bytes` since its last call, the pending request too. */
PURGEABLE_API void purgeable_shim_allocating(size_t bytes);

/* malloc has failed. Returns whether to try again; `attempt` counts from 0. */
PURGEABLE_API bool purgeable_shim_failed(size_t bytes, unsigned attempt);

/* Whether purgeable_malloc returned `ptr`. An adopted buffer still belongs to malloc. */
PURGEABLE_API bool purgeable_shim_owns(const void *ptr);

/* Drops the freed heap pages, and returns whether there were any. */
PURGEABLE_API bool purgeable_shim_trim(void);

PURGEABLE_API void purgeable_shim_measure(struct heap_usage *usage);

/* In the child of a fork. */
void shim_after_fork(void);

#endif
