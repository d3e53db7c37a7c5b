/*
 * The program's ordinary heap. Only freed pages are ever touched. Under the shim, its keeper does
 * the work. Any other allocator can only be asked to purge, and only jemalloc can be measured.
 * Any thread may call. errno is not kept.
 */
#ifndef HEAP_HEAP_H
#define HEAP_HEAP_H

#include <stdbool.h>
#include <stdint.h>

#include "os/sync.h"

struct heap_usage {
    uint64_t allocated; /* Live allocations. */
    uint64_t active;    /* The pages that they are on. */
    uint64_t kept;      /* Freed pages that are still resident or on offer. */
};

/* Starts the allocator, so that its fork handlers are older than ours and its locks come last. */
void heap_start(void);

bool heap_is_shims(void);

/* Makes the next heap_decay_if_due look at the heap. */
void heap_settings_changed(void);

/* Takes tens of microseconds and no system call. Fails unless jemalloc keeps the statistics. */
bool heap_measure(struct heap_usage *usage);

/*
 * As heap_measure, without `allocated`. Under the shim it mostly takes a few loads, and then misses
 * what the program has in arenas of its own.
 */
bool heap_estimate(struct heap_usage *usage);

/* Those of the kept bytes that hold addresses which the shim could give back. It is one load. */
uint64_t heap_pooled(void);

/*
 * Drops every freed page. glibc walks its whole heap for that, under its locks, so unless the
 * caller will `insist` it is left alone for 50 times as long as the last walk took.
 */
void heap_purge(bool insist);

/* Drops about so many bytes of freed pages, and returns how many. Only the shim can: others drop 0.
 */
uint64_t heap_purge_some(uint64_t bytes);

/* The kept bytes that the shim has ever returned, and those that its large blocks have reused. */
uint64_t heap_returned(void);
uint64_t heap_reused(void);

/* Offers every freed page to the kernel now. */
void heap_offer(void);

/* How often idle memory must be looked at, for `offer_after` and `heap_idle` to be kept. */
uint64_t heap_tending_period(void);

/* Offers or drops the pages whose time has come. */
void heap_decay(void);

/* As heap_decay, for any rate of calls. Its only system calls are madvise and munmap. */
void heap_decay_if_due(void);

/* See `follow` and `unwatched` in heap/keeper.h. */
bool heap_follow(uint64_t anonymous_rss);
void heap_unwatched(void);

/*
 * jemalloc gives a new thread an idle arena or else makes one, and crashes if there is no address
 * space for that. This makes sure of an idle one beforehand, where failing does no harm.
 */
bool heap_make_room_for_thread(void);

/* The first thing that such a thread does, before another takes the arena. */
void heap_take_room(void);

/* See `gate` in heap/keeper.h. */
void heap_gate_fork(enum fork_phase phase);

void heap_fork(enum fork_phase phase);

#endif
