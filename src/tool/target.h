/* What /proc says about another process. */
#ifndef TOOL_TARGET_H
#define TOOL_TARGET_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

struct target {
    pid_t pid;
    pid_t inner_pid; /* As its own pid namespace has it. */
    pid_t parent;
    uid_t user; /* The effective one. */
    uid_t real_user;
    char command[64]; /* Any bytes. */
    pid_t thread;     /* The watcher or else another thread, since the first may have ended. */
    bool has_watcher;
    bool is_stopped;
    uint64_t rss, anonymous_rss, peak_rss; /* Bytes. */
};

/* Fails if there is no such process, or it has ended. A thread's id stands for its process. */
bool target_read(pid_t pid, struct target *target);

/* If so, what has been read through `thread` may be wrong. */
bool target_thread_has_ended(const struct target *target);

/* How often to read it again for that reason. */
#define TARGET_ATTEMPTS 16

/* Whether the caller is its real or its effective user. */
bool target_is_callers(const struct target *target);

/* Of those that apply to a process, the last counts. */
enum library_use {
    LIBRARY_ABSENT,
    LIBRARY_LOADED,
    LIBRARY_WITH_DECOMPRESSION,
    LIBRARY_WITH_SHIM,
    LIBRARY_UNKNOWN /* The caller may not see the mappings. */
};

enum library_use target_library_use(const struct target *target);

/* RSS with each shared page divided among its users, or UINT64_MAX. The kernel walks every page. */
uint64_t target_pss(const struct target *target);

/* About the anonymous memory that it has to itself. That too takes a walk. */
uint64_t target_unshared(const struct target *target);

/* Whether it has not executed a program since it was forked. */
bool target_is_forked(const struct target *target);

/* The value that a variable had when it started, for the caller to free; or NULL. */
char *target_variable(const struct target *target, const char *name);

/* Writes the path of `file` in the directory of the target's thread. */
void target_path(const struct target *target, const char *file, char *path, size_t size);

/* Calls `visit` on each pid in a directory of /proc, until it returns false. */
void target_each_id(const char *directory, bool (*visit)(pid_t id, void *context), void *context);

#endif
