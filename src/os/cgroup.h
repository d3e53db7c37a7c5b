/*
 * The memory limits of this process's control group and its ancestors, on v1, v2 and hybrid
 * systems. The caller owns a `struct cgroup` and synchronises its use. It holds all the buffers,
 * because a reading may be taken on a small stack.
 */
#ifndef OS_CGROUP_H
#define OS_CGROUP_H

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "os/file.h"

/* Memory that several processes draw on. `limit` is UNLIMITED if there is none or it is unknown. */
struct pool {
    uint64_t limit;
    uint64_t available; /* Free, or page cache that the kernel can drop. */
};

enum cgroup_version {
    CGROUP_NONE = 0,
    CGROUP_V1 = 1,
    CGROUP_V2 = 2
};

struct cgroup {
    const char *root; /* Goes before every path: "" for the real system. */

    enum cgroup_version version;
    char name[PATH_MAX];      /* The group as /proc names it. */
    char directory[PATH_MAX]; /* Where its files are, or "" if it is not mounted. */
    size_t mount_length;      /* How much of `directory` is the mount point. */
    bool hides_ancestors;     /* v1: the mount starts below the root of the hierarchy. */
    bool starved; /* The last reading lacked a descriptor or memory, and is incomplete. */

    struct open_files files;
    char path[PATH_MAX + 64];
    char text[2 * PATH_MAX];
};

struct cgroup_memory {
    enum cgroup_version version; /* CGROUP_NONE if no memory controller could be read. */
    uint64_t lowest_limit;
    struct pool tightest; /* The level with the least available. */
};

/* Finds the group, again if the process has been moved, and reads every level of it. */
struct cgroup_memory cgroup_read(struct cgroup *cgroup);

/* Reads `path`, under the root, into `cgroup->text`. */
bool cgroup_read_text(struct cgroup *cgroup, const char *path);

#endif
