/* Makes the library's, and jemalloc's, requests of the system fail on cue. */
#ifndef FAULT_FAULTS_H
#define FAULT_FAULTS_H

#include <stdbool.h>
#include <stddef.h>

enum fault {
    FAULT_ALLOCATION,
    FAULT_MMAP,
    FAULT_MADVISE,
    FAULT_OPEN,
    FAULT_THREAD,
    FAULT_KINDS
};

/* Fails the `nth` call of that kind from now, counting from 1, and if `lasting` all after it. */
void fault_arm(enum fault kind, long nth, bool lasting);

/* Returns whether any call was failed. */
bool fault_disarm(void);

/* Brackets what must work, such as the test's own reading of /proc. */
void fault_suspend(bool suspended);

/* The library's allocations that have not been freed, less those that by design never are. */
long live_allocations(void);

#endif
