/* What /proc says about this process, and a thread's way out of its descriptor table. */
#ifndef OS_PROCESS_H
#define OS_PROCESS_H

#include <stdbool.h>
#include <stdint.h>

struct resident {
    uint64_t total;
    uint64_t file; /* The part of the total that files and shared memory back. */
};

bool process_read_resident(struct resident *resident);

/* The threads that have not ended, the caller among them. */
bool process_count_threads(uint64_t *count);

bool process_parse_statm(const char *text, struct resident *resident);
bool process_parse_stat(const char *text, uint64_t *live_threads);

/*
 * Gives the calling thread an empty descriptor table of its own. What it opens afterwards takes no
 * number from the program, cannot be closed by it and is not inherited by its children.
 */
bool process_isolate_thread(void);

/* Whether process_isolate_thread has succeeded on the calling thread. */
bool process_thread_is_isolated(void);

/* For an isolated thread: a new descriptor for the program's stderr, or -1. */
int process_borrow_stderr(void);

#endif
