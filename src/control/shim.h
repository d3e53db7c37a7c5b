/*
 * The library's side of the preload shim. These symbols are exported under the version
 * PURGEABLE_PRIVATE, and may change in any release. Each keeps errno.
 */
#ifndef CONTROL_SHIM_H
#define CONTROL_SHIM_H

#include <purgeable/api.h>

#include "heap/heap.h"
#include "reclaim/thread.h"

/*
 * From the shim's constructor. `route` is told whether the process uses purgeable memory: at once,
 * and again just before it first does.
 */
PURGEABLE_API void purgeable_shim_attach(void (*route)(bool in_use));

/* Makes the library's thread key and registers its fork handlers, once, after the allocator's. */
PURGEABLE_API void purgeable_shim_handle_forks(void);

/* The calling thread has asked malloc for `bytes` since its last call, the pending request too. */
PURGEABLE_API void purgeable_shim_allocating(size_t bytes);

/* It may be about to touch `bytes` that are new to RSS. */
PURGEABLE_API void purgeable_shim_touching(size_t bytes);

/* The system calls that a sandbox can be taken to allow. */
enum shim_calls {
    CALLS_JEMALLOCS, /* The user has turned off all that would need more. */
    CALLS_GLIBCS,    /* The heap is small: mremap too, but only in realloc. */
    CALLS_ANY
};

#define ALLOWANCE_LIKE_GLIBCS 0

struct shim_terms {
    uint64_t allowance; /* The freed bytes that the heap may keep, or UNLIMITED, or the above. */
    enum shim_calls calls;
};

/* It takes no lock and makes no system call. */
PURGEABLE_API struct shim_terms purgeable_shim_terms(void);

/* See threads_step_aside and threads_come_back. */
PURGEABLE_API bool purgeable_shim_step_aside(enum occasion occasion);
PURGEABLE_API void purgeable_shim_come_back(void);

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
