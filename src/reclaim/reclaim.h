/*
 * The reclaimer: looks at memory, asks the policy what to do, and has the sources do it. Both
 * the background thread and the threads that allocate come through here. Each function keeps
 * errno and, unless it says otherwise, is called with no lock of the library held.
 */
#ifndef RECLAIM_RECLAIM_H
#define RECLAIM_RECLAIM_H

#include <stdbool.h>
#include <stddef.h>

#include "os/sync.h"
#include "reclaim/policy.h"

/*
 * Announces that the caller is about to touch `bytes` of new memory, and reclaims first if that
 * would cross the threshold. Mostly this is one atomic subtraction on a shared word. It starts the
 * background thread, and may run users' callbacks.
 */
void reclaim_admit(size_t bytes);

/* As reclaim_admit, from inside the program's malloc, where no callback may run. */
void reclaim_admit_heap(size_t bytes);

/*
 * Frees memory after an allocation of `bytes` was refused. Returns whether another try is worth
 * making; `attempt` counts from 0. The first frees about `bytes`, the second all it can.
 */
bool reclaim_after_failure(size_t bytes, unsigned attempt);

/* Frees `bytes` on request, and returns what was freed. Callbacks are left for delivery. */
size_t reclaim_now(size_t bytes);

/* Offers what was last used at or before `idle_since`, and returns the bytes. */
size_t reclaim_offer(uint64_t idle_since);

/* Says that a source's `deliver` has work. May be called under any lock. */
void reclaim_request_delivery(void);

/* Runs every source's `deliver`, if one asked for it. */
void reclaim_deliver(void);

/*
 * Says that users' callbacks exist, which starts the thread that runs them on behalf of the
 * background thread.
 */
void reclaim_expect_callbacks(void);

/* The background thread's look. Returns the nanoseconds until the next. */
uint64_t reclaim_poll(void);

/* Responds to a report of pressure. `asked` is true if someone asked for memory outright. */
void reclaim_on_event(bool asked);

/* Takes fresh readings, and says what the policy makes of them. Frees nothing. */
void reclaim_describe(struct readings *readings, struct bounds *bounds);

/* Makes the next allocation look at memory. */
void reclaim_settings_changed(void);

void reclaim_fork(enum fork_phase phase);

#endif
