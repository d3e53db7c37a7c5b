/* The background thread's loop: look at memory, then wait for time to pass or an event to come. */
#ifndef RECLAIM_WATCHER_H
#define RECLAIM_WATCHER_H

#include <poll.h>
#include <stddef.h>

#define GUEST_DESCRIPTORS 9

/*
 * Something else that needs descriptors which the program cannot see. Each operation runs on the
 * watcher, and only if it has a table of its own. None may block.
 */
struct watcher_guest {
    /* Forgets what an earlier watcher, or the parent's, had open. */
    void (*begin)(void);
    /* Fills in what to wait for, with -1 in unused places. Called before each wait. */
    void (*prepare)(struct pollfd descriptors[GUEST_DESCRIPTORS]);
    /* Called after each wait, whether or not anything is ready. */
    void (*serve)(const struct pollfd descriptors[GUEST_DESCRIPTORS]);
    /* Closes everything. */
    void (*end)(void);
};

/* Called at start-up, before any thread. */
void watcher_set_guest(const struct watcher_guest *guest);

/* Runs until threads_keep_watching says no. */
void watcher_run(void);

/* Ends the watcher's wait. Any thread may call. Keeps errno; no cancellation point. */
void watcher_wake(void);

/* In the child of a fork: the watcher is gone. */
void watcher_forget(void);

#endif
