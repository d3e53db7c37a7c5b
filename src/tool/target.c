#include "tool/target.h"

#include <dirent.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "channel/protocol.h"
#include "os/file.h"

#define WATCHER_NAME "purgeable"

void target_path(const struct target *target, const char *file, char *path, size_t size)
{
    (void)snprintf(path, size, "/proc/%d/task/%d/%s", (int)target->pid, (int)target->thread, file);
}

void target_each_id(const char *directory, bool (*visit)(pid_t id, void *context), void *context)
{
    DIR *const entries = opendir(directory);
    if (!entries)
        return;
    uint64_t id;
    for (const struct dirent *entry; (entry = readdir(entries));) {
        if (protocol_number(entry->d_name, &id) && !visit((pid_t)id, context))
            break;
    }
    closedir(entries);
}

static void read_name(const struct target *target, char *name, size_t size)
{
    char path[64];
    target_path(target, "comm", path, sizeof path);
    if (file_read(path, name, size) && name[0] != '\0')
        name[strlen(name) - 1] = '\0';
    else
        name[0] = '\0';
}

static bool consider_thread(pid_t thread, void *context)
{
    struct target *const target = context;
    char name[sizeof target->command];
    target->thread = thread;
    read_name(target, name, sizeof name);
    target->has_watcher = thread != target->pid && strcmp(name, WATCHER_NAME) == 0;
    return !target->has_watcher;
}

struct status {
    uint64_t pid, inner_pid, user;
    char state;
};

static void take_status_line(char *line, void *context)
{
    struct status *const status = context;
    const char *const key = strsep(&line, "\t");
    const char *values = line;
    if (!values)
        return;
    if (strcmp(key, "State:") == 0) {
        status->state = values[0];
    } else if (strcmp(key, "Tgid:") == 0) {
        (void)text_number(&values, &status->pid);
    } else if (strcmp(key, "Uid:") == 0) {
        /* The real uid comes before the effective one. */
        if (text_number(&values, &status->user))
            (void)text_number(&values, &status->user);
    } else if (strcmp(key, "NStgid:") == 0) {
        while (text_number(&values, &status->inner_pid)) {
        }
    }
}

static bool read_status(const struct target *target, struct status *status)
{
    char path[64], line[512];
    *status = (struct status){0};
    target_path(target, "status", path, sizeof path);
    return file_each_line(path, line, sizeof line, take_status_line, status) && status->pid > 0;
}

bool target_read(pid_t pid, struct target *target)
{
    struct status status;
    *target = (struct target){.pid = pid, .thread = pid};
    if (!read_status(target, &status))
        return false;
    target->pid = target->thread = (pid_t)status.pid;
    target->inner_pid = (pid_t)(status.inner_pid ? status.inner_pid : status.pid);
    target->user = (uid_t)status.user;
    read_name(target, target->command, sizeof target->command);

    char tasks[64];
    (void)snprintf(tasks, sizeof tasks, "/proc/%d/task", (int)target->pid);
    target_each_id(tasks, consider_thread, target);
    if (!target->has_watcher && status.state != 'Z')
        target->thread = target->pid;
    if (!read_status(target, &status))
        return false;
    target->is_stopped = status.state == 'T';
    return status.state != 'Z' && status.state != 'X';
}

static void take_mapping(char *line, void *use)
{
    if (strstr(line, "/libpurgeable.so"))
        *(enum library_use *)use = LIBRARY_LOADED;
}

enum library_use target_library_use(const struct target *target)
{
    char path[64], line[2 * PATH_MAX];
    enum library_use use = LIBRARY_ABSENT;
    target_path(target, "maps", path, sizeof path);
    return file_each_line(path, line, sizeof line, take_mapping, &use) ? use : LIBRARY_UNKNOWN;
}
