/* A stand-in for /proc and /sys, in a temporary directory. A test has one. */
#ifndef UNIT_SYSTEM_FIXTURE_H
#define UNIT_SYSTEM_FIXTURE_H

#include "unit/harness.h"

#define V2_ROOT "/sys/fs/cgroup"
#define V1_ROOT "/sys/fs/cgroup/memory"
#define V2_MOUNT "30 22 0:26 / " V2_ROOT " rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
#define V1_MOUNT "35 31 0:32 / " V1_ROOT " rw,relatime shared:9 - cgroup cgroup rw,memory\n"

/* Declares a suite whose tests clear their trees away. */
#define FIXTURE_SUITE(name) TestSuite(name, .timeout = 120, .fini = fixture_remove)

/* The tree's root, made at the first call. */
const char *fixture_root(void);
void fixture_remove(void);

/* The full name of `path` in the tree, good until the next call. */
const char *fixture_path(const char *path);

/* Makes or rewrites `directory`/`name`. Like the kernel's, the file is never seen empty. */
__attribute__((format(printf, 3, 4))) void fixture_write(const char *directory, const char *name,
                                                         const char *format, ...);

/* Writes the process's `cgroup` and `mountinfo` files. */
void fixture_process(const char *membership, const char *mounts);

/* Write a group's files. Amounts are in MiB, and `limit` may be UNLIMITED. */
void fixture_v2_group(const char *directory, uint64_t limit, uint64_t used, uint64_t cached);
void fixture_v1_group(const char *directory, uint64_t limit, uint64_t used, uint64_t cached);
void fixture_meminfo(uint64_t total, uint64_t available);

#endif
