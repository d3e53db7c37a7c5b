/*
 * A new thread inherits the policy, priority and processors of the one that made it, which for the
 * library's is whichever happened to call. errno is not kept.
 */
#ifndef OS_SCHEDULE_H
#define OS_SCHEDULE_H

#include <stdbool.h>

/* Notes the processors that the process was started with. */
void schedule_remember(void);

/* How many those were, or 0 if that is not known. */
unsigned schedule_processors(void);

/*
 * Gives the calling thread those processors, and the main thread's policy and priority, as far as
 * it may. Returns false if schedule_is_idle_alone still holds.
 */
bool schedule_shed_inheritance(void);

/* Whether the calling thread is under SCHED_IDLE, and the main thread is not. */
bool schedule_is_idle_alone(void);

#endif
