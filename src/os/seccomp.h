/*
 * A seccomp filter cannot be asked what it allows, and may kill for a wrong guess. So under any
 * filter the library keeps to the calls in systemd's @system-service, and makes those in its
 * @resources only where the program has shown that it can.
 */
#ifndef OS_SECCOMP_H
#define OS_SECCOMP_H

#include <stdbool.h>
#include <sys/prctl.h>

/* Whether the calling thread has a filter. errno is not kept. */
static inline bool seccomp_is_filtering(void)
{
    return prctl(PR_GET_SECCOMP) != 0;
}

#endif
