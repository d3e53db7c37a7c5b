/* Which processes a subcommand is about. */
#ifndef TOOL_SELECTION_H
#define TOOL_SELECTION_H

#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

#define TREE_FLAG "--tree"
#define PID_SEPARATORS ", \n"

/* Starts as zeros. With no pid, it is all of the caller's processes, or everyone's for root. */
struct selection {
    pid_t *pids;
    size_t count;
    bool with_descendants;
    bool is_list; /* It was written as several, even if there turns out to be one. */
};

/* Takes the flag above, or one or more pids. Exits with EXIT_USAGE on any other argument. */
void selection_take(struct selection *selection, const char *argument);

/* Exits with EXIT_USAGE if there is no pid. */
void selection_require_pid(const struct selection *selection);

static inline bool selection_is_single(const struct selection *selection)
{
    return selection->count == 1 && !selection->is_list;
}

void selection_free(struct selection *selection);

struct member {
    pid_t pid;
    bool is_named; /* So it is there even if no such process exists. */
};

struct members {
    struct member *all; /* The caller frees it. */
    size_t count;
};

/* The processes that it comes to now, each once, and descendants after their parents. */
struct members selection_members(const struct selection *selection);

#endif
