#include "os/cgroup.h"

#include <stdio.h>
#include <string.h>

#include "os/file.h"
#include "os/numbers.h"

/* v1 spells "no limit" as the largest signed number of whole pages. */
#define V1_UNLIMITED (UINT64_C(1) << 62)

static const char *rooted(struct cgroup *cgroup, const char *path)
{
    (void)snprintf(cgroup->path, sizeof cgroup->path, "%s%s", cgroup->root, path);
    return cgroup->path;
}

bool cgroup_read_text(struct cgroup *cgroup, const char *path)
{
    return file_read(rooted(cgroup, path), cgroup->text, sizeof cgroup->text);
}

static bool lists_memory(const char *list)
{
    for (;; list++) {
        const size_t length = strcspn(list, ",");
        if (length == strlen("memory") && strncmp(list, "memory", length) == 0)
            return true;
        list += length;
        if (*list == '\0')
            return false;
    }
}

/* Lines are "id:controllers:name". On a hybrid system, a v1 hierarchy with memory has the limits.
 */
static enum cgroup_version find_membership(char *text, const char **name)
{
    enum cgroup_version version = CGROUP_NONE;
    for (char *line; (line = strsep(&text, "\n"));) {
        const char *const id = strsep(&line, ":");
        const char *const controllers = strsep(&line, ":");
        if (!line || line[0] != '/' || strlen(line) >= PATH_MAX)
            continue;
        if (lists_memory(controllers)) {
            *name = line;
            return CGROUP_V1;
        }
        if (strcmp(id, "0") == 0 && controllers[0] == '\0') {
            *name = line;
            version = CGROUP_V2;
        }
    }
    return version;
}

/* mountinfo writes a space, tab, newline or backslash in a path as three octal digits. */
static void unescape(char *path)
{
    const char *from = path;
    while (*from) {
        if (from[0] == '\\' && strspn(from + 1, "01234567") >= 3) {
            *path++ = (char)((from[1] - '0') * 64 + (from[2] - '0') * 8 + (from[3] - '0'));
            from += 4;
        } else {
            *path++ = *from++;
        }
    }
    *path = '\0';
}

/* The rest of `name` after the directory `top`, or NULL if it is not under it. */
static const char *path_below(const char *name, const char *top)
{
    const size_t length = strcmp(top, "/") == 0 ? 0 : strlen(top);
    if (strncmp(name, top, length) != 0 || (name[length] != '/' && name[length] != '\0'))
        return NULL;
    const char *const rest = name + length;
    /* A group outside the cgroup namespace is named from above its root. */
    if (strncmp(rest, "/..", 3) == 0 && (rest[3] == '/' || rest[3] == '\0'))
        return NULL;
    return strcmp(rest, "/") == 0 ? "" : rest;
}

/* Lines are "id parent device top point options [tags] - type source options". */
static void consider_mount(char *line, void *context)
{
    struct cgroup *const cgroup = context;
    char *filesystem = strstr(line, " - ");
    if (!filesystem)
        return;
    *filesystem = '\0';
    filesystem += 3;
    const char *const type = strsep(&filesystem, " ");
    (void)strsep(&filesystem, " ");
    if (cgroup->version == CGROUP_V2
            ? strcmp(type, "cgroup2") != 0
            : strcmp(type, "cgroup") != 0 || !filesystem || !lists_memory(filesystem))
        return;

    for (int skipped = 0; skipped < 3; skipped++)
        (void)strsep(&line, " ");
    char *const top = strsep(&line, " ");
    char *const point = strsep(&line, " ");
    if (!point)
        return;
    unescape(top);
    unescape(point);
    const char *const rest = path_below(cgroup->name, top);
    if (!rest)
        return;
    const size_t mount_length = strlen(cgroup->root) + strlen(point);
    if (mount_length + strlen(rest) >= sizeof cgroup->directory)
        return;
    /* Prefer the mount that shows more ancestors, unless this one hides it. */
    const size_t root_length = strlen(cgroup->root);
    const bool hides = mount_length == cgroup->mount_length &&
                       strncmp(cgroup->directory + root_length, point, strlen(point)) == 0;
    if (!hides && strlen(cgroup->directory) - cgroup->mount_length > strlen(rest))
        return;
    (void)snprintf(cgroup->directory, sizeof cgroup->directory, "%s%s%s", cgroup->root, point,
                   rest);
    cgroup->mount_length = mount_length;
}

static bool locate(struct cgroup *cgroup)
{
    const char *name = "";
    if (!cgroup_read_text(cgroup, "/proc/self/cgroup"))
        return false;
    const enum cgroup_version version = find_membership(cgroup->text, &name);
    if (version != cgroup->version || strcmp(name, cgroup->name) != 0) {
        cgroup->version = version;
        memcpy(cgroup->name, name, strlen(name) + 1);
        cgroup->directory[0] = '\0';
        cgroup->mount_length = 0;
        /* A failure may pass, so forget the version and the next reading tries again. */
        if (version != CGROUP_NONE &&
            !file_each_line(rooted(cgroup, "/proc/thread-self/mountinfo"), cgroup->text,
                            sizeof cgroup->text, consider_mount, cgroup))
            cgroup->version = CGROUP_NONE;
    }
    return cgroup->version != CGROUP_NONE && cgroup->directory[0] != '\0';
}

/* A level is a prefix of the directory, given by its length. */
static bool read_level_file(struct cgroup *cgroup, size_t level, const char *file)
{
    (void)snprintf(cgroup->path, sizeof cgroup->path, "%.*s/%s", (int)level, cgroup->directory,
                   file);
    return file_read(cgroup->path, cgroup->text, sizeof cgroup->text);
}

/* UNLIMITED stands for "max" and for a file that is not there, as at the root. */
static uint64_t read_level_number(struct cgroup *cgroup, size_t level, const char *file)
{
    const char *text = cgroup->text;
    uint64_t number;
    if (!read_level_file(cgroup, level, file) || !text_number(&text, &number))
        return UNLIMITED;
    return number >= V1_UNLIMITED ? UNLIMITED : number;
}

static uint64_t field(const struct cgroup *cgroup, const char *key)
{
    uint64_t number;
    return text_field(cgroup->text, key, &number) ? number : 0;
}

/*
 * The file lists also hold pages given up with MADV_FREE, even after they are written again and
 * can no longer be dropped. The page cache total does not, so the smaller of the two is safe.
 */
static uint64_t read_droppable(struct cgroup *cgroup, size_t level)
{
    static const struct {
        const char *active, *inactive, *cache, *shared;
    } keys[] = {
        [CGROUP_V1] = {"total_active_file", "total_inactive_file", "total_cache", "total_shmem"},
        [CGROUP_V2] = {"active_file", "inactive_file", "file", "shmem"},
    };
    if (!read_level_file(cgroup, level, "memory.stat"))
        return 0;
    const enum cgroup_version version = cgroup->version;
    const uint64_t listed =
        saturating_add(field(cgroup, keys[version].active), field(cgroup, keys[version].inactive));
    const uint64_t cached =
        saturating_sub(field(cgroup, keys[version].cache), field(cgroup, keys[version].shared));
    return saturating_add(min_u64(listed, cached), field(cgroup, "slab_reclaimable"));
}

static void count_level(struct cgroup *cgroup, size_t level, uint64_t limit,
                        struct cgroup_memory *memory)
{
    if (limit == UNLIMITED)
        return;
    memory->lowest_limit = min_u64(memory->lowest_limit, limit);

    /* Page cache that vanishes between two files must not look like use, hence the second read. */
    const char *const file =
        cgroup->version == CGROUP_V2 ? "memory.current" : "memory.usage_in_bytes";
    const uint64_t before = read_level_number(cgroup, level, file);
    const uint64_t droppable = read_droppable(cgroup, level);
    const uint64_t usage = min_u64(before, read_level_number(cgroup, level, file));
    if (usage == UNLIMITED)
        return;
    const uint64_t available = saturating_sub(limit, saturating_sub(usage, droppable));
    if (available < memory->tightest.available)
        memory->tightest = (struct pool){.limit = limit, .available = available};
}

static uint64_t read_limit(struct cgroup *cgroup, size_t level)
{
    if (cgroup->version == CGROUP_V1)
        return read_level_number(cgroup, level, "memory.limit_in_bytes");
    const uint64_t high = read_level_number(cgroup, level, "memory.high");
    return min_u64(high, read_level_number(cgroup, level, "memory.max"));
}

struct cgroup_memory cgroup_read(struct cgroup *cgroup)
{
    struct cgroup_memory memory = {.lowest_limit = UNLIMITED, .tightest = {UNLIMITED, UNLIMITED}};
    if (!locate(cgroup))
        return memory;
    memory.version = cgroup->version;

    size_t level = strlen(cgroup->directory);
    for (;;) {
        count_level(cgroup, level, read_limit(cgroup, level), &memory);
        if (level <= cgroup->mount_length)
            break;
        while (--level > cgroup->mount_length && cgroup->directory[level] != '/') {
        }
    }

    /* v1 also tells of a limit on an ancestor that the mount does not show. */
    uint64_t hidden;
    if (cgroup->version == CGROUP_V1 && read_level_file(cgroup, level, "memory.stat") &&
        text_field(cgroup->text, "hierarchical_memory_limit", &hidden) &&
        hidden < min_u64(memory.lowest_limit, V1_UNLIMITED))
        count_level(cgroup, level, hidden, &memory);
    return memory;
}
