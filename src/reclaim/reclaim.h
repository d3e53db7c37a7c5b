/*
 * The reclaimer: looks at memory, asks the policy what to do, and has the sources do it. Both
 * the background thread and the threads that allocate come through here. Each function is called
 * with no lock of the library held, and keeps errno.
 */
#ifndef RECLAIM_RECLAIM_H
#define RECLAIM_RECLAIM_H

#include <stdbool.h>
#include <stddef.h>

#include "os/sync.h"
#include "reclaim/gauge.h"

/*
 * Announces that the caller is about to touch `bytes` of new memory, and reclaims first if that
 * would cross the threshold. Mostly this is a read of the clock and one atomic subtraction. It
 * starts the background thread, and may run users' callbacks. While that thread runs, the caller
 * frees about what it takes, and the thread does the rest.
 */
void reclaim_admit(size_t bytes);

/* As reclaim_admit, for memory that has been touched already. */
void reclaim_admit_resident(size_t bytes);

/* As reclaim_admit, where no callback may run. Only `incoming` of the bytes are still untouched. */
void reclaim_admit_quietly(size_t bytes, size_t incoming);

/* As reclaim_admit_quietly, for an object that a cache is to own. */
void reclaim_admit_object(size_t bytes);

/* As reclaim_admit_quietly, for a block from malloc, which the program may never touch. */
void reclaim_admit_heap(size_t bytes);

/* Waits until what now waits for readers or callbacks has gone, if waiting can help. */
void reclaim_wait_for_deferred(uint64_t patience);

/*
 * Frees memory after an allocation of `bytes` was refused, and returns whether another try is
 * worth making. `attempt` counts from 0: the first frees about `bytes`, the second all that helps.
 * It may run users' callbacks, unless it is called `inside_malloc`.
 */
bool reclaim_after_failure(size_t bytes, unsigned attempt, bool inside_malloc);

/* Frees `bytes` on request, and returns what was freed. Callbacks are left for delivery. */
size_t reclaim_now(size_t bytes);

/* After that delivery: waits a little for readers, and drops the pages that have been freed. */
void reclaim_after_delivery(void);

/* Offers the kernel all unlocked memory and freed heap pages. Returns the bytes of the former. */
size_t reclaim_offer_all(void);

/* The background thread's look. Returns the nanoseconds until the next. */
uint64_t reclaim_poll(void);

/* Responds to a report of pressure. `asked` is true if someone asked for memory outright. */
void reclaim_on_event(bool asked);

/* Takes readings, and frees nothing. */
struct view reclaim_view(void);

/* See gauge_pressure_file. */
bool reclaim_pressure_file(char *path, size_t size);

/* Makes the next allocation look at memory. */
void reclaim_settings_changed(void);

void reclaim_fork(enum fork_phase phase);

#endif
