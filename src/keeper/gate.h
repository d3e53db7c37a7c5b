/*
 * Keeps a fork and the registration of fork handlers apart. glibc grows its list of handlers with
 * malloc, under a lock that fork takes again after each handler, when the allocator's are held.
 *
 * The gate comes before all of the library's locks. A thread that is inside may enter again.
 */
#ifndef KEEPER_GATE_H
#define KEEPER_GATE_H

#include "os/sync.h"

void gate_enter(void);
void gate_leave(void);

/* The library's fork handlers call this, with signals deferred. */
void gate_fork(enum fork_phase phase);

#endif
