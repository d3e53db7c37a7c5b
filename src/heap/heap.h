/*
 * The program's ordinary heap, as far as it is jemalloc's. Only freed pages are ever touched.
 * Any thread may call. errno is not kept.
 *
 * Under the shim, freed pages are offered to the kernel once they have been idle for
 * `offer_after`, and dropped after `heap_idle`. jemalloc's own decay cannot do that: it starts at
 * once and moves whole runs of pages, so a large buffer is gone in a fraction of the decay time.
 * It is therefore stopped, and this module keeps the time.
 */
#ifndef HEAP_HEAP_H
#define HEAP_HEAP_H

#include <stdbool.h>
#include <stdint.h>

#include "os/sync.h"

/*
 * The shim's jemalloc options. The decay time is centuries, and not jemalloc's -1 for never, so
 * that any other reading shows that the user has chosen their own. Without oversize_threshold:0,
 * jemalloc drops every buffer of 8 MiB or more as soon as it is freed.
 */
#define HEAP_STOPPED_DECAY_MS 9000000000000
#define HEAP_OPTIONS                                                                               \
    "dirty_decay_ms:9000000000000,muzzy_decay_ms:9000000000000,oversize_threshold:0"

struct heap_usage {
    uint64_t allocated; /* Live allocations. */
    uint64_t active;    /* The pages that they are on. */
    uint64_t kept;      /* Freed pages that are still resident or on offer. */
};

/* Says that the shim is loaded, which puts freed pages under the settings. May be repeated. */
void heap_manage(void);

/* Makes the next heap_decay_if_due look at the heap. */
void heap_settings_changed(void);

/* Takes tens of microseconds and no system call. Fails if jemalloc keeps no statistics. */
bool heap_measure(struct heap_usage *usage);

/* Drops every freed page. */
void heap_purge(void);

/* Offers every freed page to the kernel now. */
void heap_offer(void);

/* Offers or drops the pages whose time has come. Call it several times in each `offer_after`. */
void heap_decay(void);

/* As heap_decay, for any rate of calls. It never waits, and its only system call is madvise. */
void heap_decay_if_due(void);

/*
 * jemalloc gives a new thread an idle arena or else makes one, and crashes if there is no address
 * space for that. This makes sure of an idle one beforehand, where failing does no harm.
 */
bool heap_make_room_for_thread(void);

/* The first thing that such a thread does, before another takes the arena. */
void heap_take_room(void);

void heap_fork(enum fork_phase phase);

#endif
