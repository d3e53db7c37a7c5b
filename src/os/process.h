/* What /proc says about this process, and a thread's way out of its descriptor table. */
#ifndef OS_PROCESS_H
#define OS_PROCESS_H

#include <stdbool.h>
#include <stdint.h>

struct resident {
    uint64_t total;
    uint64_t file;     /* The part of the total that files and shared memory back. */
    uint64_t mapped;   /* The addresses in use, or 0 if that is not known. */
    uint64_t writable; /* Those that are private and writable. */
};

bool process_read_resident(struct resident *resident);

/* Both are UNLIMITED if there is no limit. */
struct address_room {
    uint64_t limit;
    uint64_t left;
};

/* Under RLIMIT_AS or RLIMIT_DATA, whichever leaves less. */
struct address_room process_address_room(const struct resident *resident);

/* The threads that have not ended, the caller among them. */
bool process_count_threads(uint64_t *count);

bool process_parse_statm(const char *text, struct resident *resident);
bool process_parse_stat(const char *text, uint64_t *live_threads);

/*
 * Gives the calling thread an empty descriptor table of its own. What it opens afterwards takes no
 * number from the program, cannot be closed by it and is not inherited by its children.
 *
 * Under a seccomp filter it cannot borrow a stderr that is a socket. It then keeps a copy instead,
 * if the caller knows that nobody is waiting for that to be closed.
 */
bool process_isolate_thread(bool may_hold_stderr);

/* Whether process_isolate_thread has succeeded on the calling thread. */
bool process_thread_is_isolated(void);

/* For an isolated thread: a new descriptor for the program's stderr, or -1. */
int process_borrow_stderr(void);

#endif
