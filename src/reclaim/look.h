/*
 * One look at memory, and the credit that it leaves: the bytes that may be allocated before the
 * next. Both the background thread and the threads that allocate take looks.
 */
#ifndef RECLAIM_LOOK_H
#define RECLAIM_LOOK_H

#include "reclaim/gauge.h"

/* These are called under the reclaim lock. */

/* Destructors free into the program's heap, which may sit on the pages until it is asked. */
void look_collect_objects(void);

/* Takes readings, once what costs nothing to free has been freed. */
const struct view *look_read(uint64_t now, uint64_t incoming);

/* Acts on them, and grants a new credit. */
struct decision look_and_relieve(const struct view *view, uint64_t incoming, uint64_t now);

/* Whether the last look found RSS over a threshold. */
bool look_found_excess(void);

void look_cancel_credit(void);

/* After a block that may or may not be touched, memory counts as moving for a while. */
void look_start_vigil(uint64_t now);
bool look_is_vigilant(uint64_t now);

/* These need no lock. */

/* Returns whether the credit covered the bytes. They are taken from it either way. */
bool look_spend(size_t bytes);

/* Whether so little has been spent beyond it that nobody need wait for the next look. */
bool look_can_wait(void);

uint64_t look_last_time(void);

/* If not 0: so much deferred memory is too much, as RSS stood. */
uint64_t look_overdraft(void);

#endif
