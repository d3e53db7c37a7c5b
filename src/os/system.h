/* How much memory the machine and the control group have left. */
#ifndef OS_SYSTEM_H
#define OS_SYSTEM_H

#include "os/cgroup.h"

struct system_memory {
    uint64_t limit; /* The lowest cgroup limit or the machine's memory, whichever is less. */
    struct pool machine;
    struct cgroup_memory cgroup;
};

/* Reads what can be read, through the caller's `cgroup`. errno is not kept. */
struct system_memory system_read(struct cgroup *cgroup);

struct pool system_parse_meminfo(const char *text);

#endif
