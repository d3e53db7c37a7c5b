/*
 * The library's two threads, and how they come and go without the program noticing.
 *
 * The watcher looks at memory. It has a descriptor table of its own, so it cannot run the
 * program's code. The messenger shares the program's descriptors, and exists only if there is
 * such code to run: users' callbacks or, once the program's last thread has called pthread_exit,
 * its exit handlers. Both start late and block every signal.
 *
 * Each function is called with no lock of the library held, and keeps errno.
 */
#ifndef RECLAIM_THREAD_H
#define RECLAIM_THREAD_H

#include <stdbool.h>

#include "base/depth.h"
#include "os/sync.h"

/* False when threads_start has work to do. */
extern atomic_bool threads_settled __attribute__((visibility("hidden")));

/* Called once, from the constructor or earlier. */
void threads_init(void);

void threads_start(void);

/* Starts what should be running and is not. One load, once they run. */
static inline void threads_ensure(void)
{
    /* Relaxed: threads_start decides under its lock. */
    if (__builtin_expect(!atomic_load_explicit(&threads_settled, memory_order_relaxed), 0))
        threads_start();
}

/* As threads_ensure, but also tries again some seconds after a failure. */
void threads_retry(uint64_t now);

/* Whether anything in this process has asked for the threads, even if they may not run. */
bool threads_are_in_use(void);

bool threads_are_watching(void);

void threads_need_messenger(void);

bool threads_have_messenger(void);

bool threads_is_messenger(void);

/* Has the messenger deliver callbacks, if any are waiting. */
void threads_wake_messenger(void);

/* Starts, wakes or stops the threads, and waits for them to stop unless it is one of them. */
void threads_settings_changed(void);

enum occasion {
    OCCASION_ALONE,  /* The process must have a single thread. */
    OCCASION_SET_ID, /* A set-id call is about to be repeated on every thread. */
    OCCASION_GAVE_UP /* The caller may have given up capabilities. */
};

/*
 * Ends the threads if they are in the way. That is not done lightly: new ones may be unable to open
 * what these have open, or to start at all. If it returns true, threads_come_back must follow.
 */
bool threads_step_aside(enum occasion occasion);

/* Starts them again: now, or at a later allocation if they are called away all the time. */
void threads_come_back(void);

/* If the program has one thread, ends ours until the first allocation after `time` has passed. */
void threads_leave_if_alone(uint64_t time);

/* For the watcher, between looks: whether it should go on. */
bool threads_keep_watching(void);

void threads_fork(enum fork_phase phase);

#endif
