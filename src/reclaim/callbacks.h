/*
 * Users' callbacks, which may not run where memory is reclaimed: under a lock, inside malloc, or
 * on the thread that has none of the program's descriptors. They are noted there, and delivered
 * later. A source's callbacks are left to the messenger, so that they cannot meet a lock that the
 * program holds across some unrelated call. With no messenger, and for the pressure callbacks, the
 * next thread that is free to delivers them.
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

/* Runs what is waiting, or has it run. Called under no lock. Keeps errno. */
void callbacks_deliver(void);

/* The same, and waits for the messenger for as long as that gets on. */
void callbacks_complete(void);

/* Keeps callbacks off this thread until it resumes. Fails if they are held back already. */
bool callbacks_hold_back(void);
void callbacks_resume(void);

/* A source's `deliver` says that a callback has returned. */
void callbacks_note_progress(void);

/* Says that callbacks exist, which starts the thread that delivers them. Called under no lock. */
void callbacks_expect(void);

void callbacks_fork(enum fork_phase phase);

#endif
