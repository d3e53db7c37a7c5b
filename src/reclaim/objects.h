/*
 * Whether evicting objects brings RSS down.
 *
 * An object lives in the program's heap, and its pages leave RSS only if its destructor frees them,
 * nothing else is on them, and the allocator is asked. Without this check a cache of small objects
 * among live ones would empty itself for nothing. So each eviction is a trial, of at most twice
 * what the last one proved. If it is futile, objects go only to make room for new ones, until RSS
 * is back under the threshold. Large ones may have pages to themselves, so they first get trials of
 * their own.
 *
 * Growth can hide that a trial has helped. Page faults show growth, but they also come from memory
 * that is mapped and unmapped, or written after a fork. So a trial that only they speak for is in
 * doubt: eviction stops, and goes on if RSS then rises.
 *
 * All is under the reclaim lock, unless it says otherwise.
 */
#ifndef RECLAIM_OBJECTS_H
#define RECLAIM_OBJECTS_H

#include <stdbool.h>
#include <stdint.h>

#include "os/numbers.h"
#include "reclaim/tally.h"

#define LARGE_OBJECT (32 * KIB)

static inline bool objects_are_spared(enum aim aim, uint64_t size)
{
    return aim == AIM_MEMORY_BUT_OBJECTS ||
           (aim == AIM_MEMORY_BUT_SMALL_OBJECTS && size < LARGE_OBJECT);
}

/* An object comes, or goes for any reason but pressure. Any thread may call, under any lock. */
void objects_note_added(uint64_t bytes);
void objects_note_removed(uint64_t bytes);

/*
 * The bytes of evicted objects whose callbacks are still to run. Any thread may add, under any
 * lock, and a negative number wraps. A forked child starts from 0.
 */
void objects_add_pending(uint64_t bytes);
uint64_t objects_pending(void);

void objects_note_evicted(uint64_t bytes, enum aim aim);

/* Whether some have been evicted since the last verdict. */
bool objects_await_verdict(void);

/* Whether their destructors have run, too. */
bool objects_verdict_is_due(void);

/* Gives the verdict, after a purge of the heap that freed so many bytes. */
void objects_judge(uint64_t purged);

/* Says that RSS is under the threshold. */
void objects_note_relief(void);

/* How much of `wanted` one release may take. */
uint64_t objects_ration(uint64_t wanted, uint64_t rss, uint64_t incoming);

/* Whether so many await a verdict that no more may go for now. */
bool objects_are_on_trial(void);

/* What the verdicts leave to be taken, now that RSS is so much. */
enum aim objects_aim(uint64_t rss);

/* Says that a release with that aim has found too little. */
void objects_note_exhausted(enum aim aim);

/* If the aim spares any, the most that may go all the same. */
uint64_t objects_allowed(uint64_t rss, bool pool_is_short);

#endif
