#include "tool/target.h"

#include <dirent.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "channel/protocol.h"
#include "os/file.h"
#include "os/numbers.h"

#define WATCHER_NAME "purgeable"
/* In /proc/PID/stat. */
#define FLAGS_AFTER_NAME 7
#define PF_EXITING 0x4
#define PF_FORKNOEXEC 0x40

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

/* Returns false if the thread has gone. */
static bool read_flags(const struct target *target, uint64_t *flags)
{
    char path[64], text[1024];
    target_path(target, "stat", path, sizeof path);
    const char *field = file_read(path, text, sizeof text) ? strrchr(text, ')') : NULL;
    for (int i = 0; field && i < FLAGS_AFTER_NAME; i++)
        field = strchr(field + 1, ' ');
    return field && text_number(&field, flags);
}

bool target_thread_has_ended(const struct target *target)
{
    uint64_t flags;
    return !read_flags(target, &flags) || (flags & PF_EXITING);
}

/* It takes the watcher, or else the oldest thread that has not ended. */
static bool consider_thread(pid_t thread, void *context)
{
    struct target *const target = context;
    const struct target candidate = {.pid = target->pid, .thread = thread};
    char name[sizeof target->command];
    read_name(&candidate, name, sizeof name);
    const bool is_watcher = thread != target->pid && strcmp(name, WATCHER_NAME) == 0;
    if ((is_watcher || target->thread == 0) && !target_thread_has_ended(&candidate)) {
        target->thread = thread;
        target->has_watcher = is_watcher;
    }
    return !target->has_watcher;
}

struct status {
    uint64_t pid, inner_pid, parent, real_user, user;
    uint64_t rss, anonymous_rss, peak_rss; /* KiB. */
    char state;
};

static void take_status_line(char *line, void *context)
{
    struct status *const status = context;
    const char *const key = strsep(&line, "\t");
    const char *values = line;
    if (!values)
        return;
    const struct {
        const char *key;
        uint64_t *number;
    } fields[] = {{"Tgid:", &status->pid},
                  {"PPid:", &status->parent},
                  {"VmRSS:", &status->rss},
                  {"RssAnon:", &status->anonymous_rss},
                  {"VmHWM:", &status->peak_rss}};
    for (size_t i = 0; i < COUNT_OF(fields); i++) {
        if (strcmp(key, fields[i].key) == 0)
            (void)text_number(&values, fields[i].number);
    }
    if (strcmp(key, "State:") == 0) {
        status->state = values[0];
    } else if (strcmp(key, "Uid:") == 0) {
        if (text_number(&values, &status->real_user))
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
    target->parent = (pid_t)status.parent;
    target->user = (uid_t)status.user;
    target->real_user = (uid_t)status.real_user;
    read_name(target, target->command, sizeof target->command);

    char tasks[64];
    (void)snprintf(tasks, sizeof tasks, "/proc/%d/task", (int)target->pid);
    /* A thread may end while it is being read, and the process go on. */
    for (unsigned attempt = 0;; attempt++) {
        target->thread = 0;
        target->has_watcher = false;
        target_each_id(tasks, consider_thread, target);
        if (target->thread != 0 && read_status(target, &status) && !target_thread_has_ended(target))
            break;
        if (attempt == TARGET_ATTEMPTS)
            return false;
    }
    target->rss = status.rss * KIB;
    target->anonymous_rss = status.anonymous_rss * KIB;
    target->peak_rss = status.peak_rss * KIB;
    target->is_stopped = status.state == 'T';
    return true;
}

bool target_is_callers(const struct target *target)
{
    return target->user == geteuid() || target->real_user == geteuid();
}

static void take_mapping(char *line, void *context)
{
    enum library_use *const use = context;
    const enum library_use found = strstr(line, "/libpurgeable-preload.so") ? LIBRARY_WITH_SHIM
                                   : strstr(line, "/libpurgeable-decompress.so")
                                       ? LIBRARY_WITH_DECOMPRESSION
                                   : strstr(line, "/libpurgeable.so") ? LIBRARY_LOADED
                                                                      : LIBRARY_ABSENT;
    *use = found > *use ? found : *use;
}

enum library_use target_library_use(const struct target *target)
{
    char path[64], line[2 * PATH_MAX];
    enum library_use use = LIBRARY_ABSENT;
    /* It is the kernel's, or is ending. */
    if (target->rss == 0)
        return use;
    target_path(target, "maps", path, sizeof path);
    return file_each_line(path, line, sizeof line, take_mapping, &use) ? use : LIBRARY_UNKNOWN;
}

static uint64_t read_rollup(const struct target *target, const char *key)
{
    char path[64], text[2048];
    uint64_t kibibytes;
    target_path(target, "smaps_rollup", path, sizeof path);
    return file_read(path, text, sizeof text) && text_field(text, key, &kibibytes) ? kibibytes * KIB
                                                                                   : UINT64_MAX;
}

uint64_t target_pss(const struct target *target)
{
    return read_rollup(target, "Pss");
}

uint64_t target_unshared(const struct target *target)
{
    return min_u64(read_rollup(target, "Private_Dirty"), target->anonymous_rss);
}

bool target_is_forked(const struct target *target)
{
    /* A thread has the flag anyway, so only the first one can tell. */
    uint64_t flags;
    return read_flags(&(struct target){.pid = target->pid, .thread = target->pid}, &flags) &&
           (flags & PF_FORKNOEXEC);
}

char *target_variable(const struct target *target, const char *name)
{
    char path[64], *entry = NULL, *value = NULL;
    size_t room = 0;
    const size_t length = strlen(name);
    target_path(target, "environ", path, sizeof path);
    FILE *const file = fopen(path, "re");
    if (!file)
        return NULL;
    while (!value && getdelim(&entry, &room, '\0', file) > 0) {
        if (strncmp(entry, name, length) == 0 && entry[length] == '=')
            value = strdup(entry + length + 1);
    }
    free(entry);
    fclose(file);
    return value;
}
