#include "tool/selection.h"

#include <string.h>
#include <unistd.h>

#include "tool/command.h"
#include "tool/target.h"

void selection_take(struct selection *selection, const char *argument)
{
    if (strcmp(argument, TREE_FLAG) == 0) {
        selection->with_descendants = selection->is_list = true;
        return;
    }
    if (argument[0] == '-')
        fail_usage("no such flag: %s", argument);
    char *const copy = format_new("%s", argument);
    const size_t before = selection->count;
    char *rest = copy;
    for (const char *word; (word = strsep(&rest, PID_SEPARATORS));) {
        if (*word == '\0' && (rest || selection->count > before) && !strchr(argument, ','))
            continue;
        selection->pids =
            checked(reallocarray(selection->pids, selection->count + 1, sizeof(pid_t)));
        selection->pids[selection->count++] = pid_argument(word);
    }
    free(copy);
    selection->is_list |= selection->count > 1;
}

void selection_require_pid(const struct selection *selection)
{
    if (selection->count == 0)
        fail_usage("the PID is missing");
}

void selection_free(struct selection *selection)
{
    free(selection->pids);
    *selection = (struct selection){0};
}

struct process {
    pid_t pid, parent;
    bool is_callers, is_taken;
};

struct processes {
    struct process *all;
    size_t count;
};

static bool note_process(pid_t pid, void *context)
{
    struct processes *const processes = context;
    struct target target;
    if (pid == getpid() || !target_read(pid, &target))
        return true;
    processes->all =
        checked(reallocarray(processes->all, processes->count + 1, sizeof *processes->all));
    processes->all[processes->count++] =
        (struct process){pid, target.parent, target_is_callers(&target), false};
    return true;
}

static void append(struct members *members, struct member member)
{
    members->all = checked(reallocarray(members->all, members->count + 1, sizeof member));
    members->all[members->count++] = member;
}

static void add_once(struct members *members, struct member member)
{
    for (size_t i = 0; i < members->count; i++) {
        if (members->all[i].pid == member.pid) {
            members->all[i].is_named |= member.is_named;
            return;
        }
    }
    append(members, member);
}

static void add_descendants(struct members *members, size_t first, struct processes *processes)
{
    for (size_t i = first; i < members->count; i++) {
        for (size_t j = 0; j < processes->count; j++) {
            struct process *const process = &processes->all[j];
            if (process->is_taken || process->parent != members->all[i].pid)
                continue;
            process->is_taken = true;
            add_once(members, (struct member){process->pid, false});
        }
    }
}

struct members selection_members(const struct selection *selection)
{
    struct members members = {0};
    struct processes processes = {0};
    if (selection->count == 0 || selection->with_descendants)
        target_each_id("/proc", note_process, &processes);
    for (size_t i = 0; selection->count == 0 && i < processes.count; i++) {
        if (processes.all[i].is_callers || geteuid() == 0)
            append(&members, (struct member){processes.all[i].pid, false});
    }
    for (size_t i = 0; i < selection->count; i++) {
        const size_t first = members.count;
        struct target target;
        (void)target_read(selection->pids[i], &target);
        add_once(&members, (struct member){target.pid, true});
        add_descendants(&members, first, &processes);
    }
    free(processes.all);
    return members;
}
