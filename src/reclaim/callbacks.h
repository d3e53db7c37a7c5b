/*
 * Users' callbacks, which may not run where memory is reclaimed: under a lock, inside malloc, or
 * on the thread that has none of the program's descriptors. They are noted there, and delivered
 * by the next thread that is free to.
 */
#ifndef RECLAIM_CALLBACKS_H
#define RECLAIM_CALLBACKS_H

#include <purgeable/control.h>

#include "os/sync.h"

/* Says that a source's `deliver` has work. May be called under any lock. */
void callbacks_request(void);

/* Notes a call for the pressure callbacks. May be called under the reclaim lock. */
void callbacks_note_pressure(purgeable_pressure cause, size_t shortfall);

bool callbacks_are_waiting(void);

/* Whether none is waiting or running. */
bool callbacks_are_done(void);

/* Says that `bytes`, which were counted as freed, will leave RSS only with the next delivery. */
void callbacks_owe(uint64_t bytes);

/* The sum of those. Reclaiming them a second time, while a callback is slow, would evict too much.
 */
uint64_t callbacks_owed(void);

/* Runs what is waiting. Called under no lock. Inside a callback it does nothing. Keeps errno. */
void callbacks_deliver(void);

/* Says that callbacks exist, which starts the thread that delivers them. Called under no lock. */
void callbacks_expect(void);

void callbacks_fork(enum fork_phase phase);

#endif
