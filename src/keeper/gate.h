/*
 * Keeps a fork and the registration of fork handlers apart. glibc grows its list of handlers with
 * malloc, under a lock that fork takes again after each handler, when the allocator's are held.
 *
 * The gate comes before all of the library's locks. A thread that is inside may enter again.
 */
#ifndef KEEPER_GATE_H
#define KEEPER_GATE_H

void gate_enter(void);
void gate_leave(void);

/* Has every fork pass through. Called once, after the library's handlers are registered. */
void gate_start(void);

#endif
