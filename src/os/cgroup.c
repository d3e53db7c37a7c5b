#include "os/cgroup.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "os/numbers.h"

/* v1 spells "no limit" as the largest signed number of whole pages. */
#define V1_UNLIMITED (UINT64_C(1) << 62)

/* Names `file`, which starts with a slash, in the first `length` bytes of `directory`. */
static const char *path_of(struct cgroup *cgroup, const char *directory, size_t length,
                           const char *file)
{
    const size_t size = strlen(file) + 1;
    if (length + size > sizeof cgroup->path)
        return "";
    memcpy(mempcpy(cgroup->path, directory, length), file, size);
    return cgroup->path;
}

static const char *rooted(struct cgroup *cgroup, const char *path)
{
    return path_of(cgroup, cgroup->root, strlen(cgroup->root), path);
}

static bool read_path(struct cgroup *cgroup, const char *path)
{
    if (file_reread(&cgroup->files, path, cgroup->text, sizeof cgroup->text))
        return true;
    cgroup->starved = cgroup->starved || errno == EMFILE || errno == ENFILE || errno == ENOMEM;
    return false;
}

bool cgroup_read_text(struct cgroup *cgroup, const char *path)
{
    return read_path(cgroup, rooted(cgroup, path));
}

/* A level is a prefix of the directory, given by its length. */
static bool read_level_file(struct cgroup *cgroup, size_t level, const char *file)
{
    return read_path(cgroup, path_of(cgroup, cgroup->directory, level, file));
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

/* Lines are "id:controllers:name". On a hybrid system, v1 has the limits if it has memory. */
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
    /* Once the main thread has ended, /proc/self/cgroup puts the process in the root of v1. */
    if (!cgroup_read_text(cgroup, "/proc/thread-self/cgroup"))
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
        /* Only the true root has this file. */
        cgroup->hides_ancestors =
            cgroup->version == CGROUP_V1 && cgroup->directory[0] != '\0' &&
            !read_level_file(cgroup, cgroup->mount_length, "/cgroup.sane_behavior");
    }
    return cgroup->version != CGROUP_NONE && cgroup->directory[0] != '\0';
}

/* UNLIMITED stands for "max". */
static uint64_t parse_amount(const char *text)
{
    uint64_t number;
    return text_number(&text, &number) && number < V1_UNLIMITED ? number : UNLIMITED;
}

static uint64_t read_level_number(struct cgroup *cgroup, size_t level, const char *file)
{
    return read_level_file(cgroup, level, file) ? parse_amount(cgroup->text) : UNLIMITED;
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
    if (!read_level_file(cgroup, level, "/memory.stat"))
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
        cgroup->version == CGROUP_V2 ? "/memory.current" : "/memory.usage_in_bytes";
    const uint64_t before = read_level_number(cgroup, level, file);
    const uint64_t droppable = read_droppable(cgroup, level);
    const uint64_t usage = min_u64(before, read_level_number(cgroup, level, file));
    if (usage == UNLIMITED)
        return;
    const uint64_t available = saturating_sub(limit, saturating_sub(usage, droppable));
    if (available < memory->tightest.available)
        memory->tightest = (struct pool){.limit = limit, .available = available};
}

/* Returns false if the level has no memory controller, as at the root of v2, or cannot be read. */
static bool read_limit(struct cgroup *cgroup, size_t level, uint64_t *limit)
{
    const bool v2 = cgroup->version == CGROUP_V2;
    if (!read_level_file(cgroup, level, v2 ? "/memory.max" : "/memory.limit_in_bytes"))
        return false;
    *limit = parse_amount(cgroup->text);
    if (v2) {
        *limit = min_u64(*limit, read_level_number(cgroup, level, "/memory.high"));
    } else if (*limit != UNLIMITED && cgroup->directory[level] != '\0' &&
               read_level_number(cgroup, level, "/memory.use_hierarchy") == 0) {
        /* Older kernels let a group leave its children out of its limit. */
        *limit = UNLIMITED;
    }
    return true;
}

struct cgroup_memory cgroup_read(struct cgroup *cgroup)
{
    struct cgroup_memory memory = {.lowest_limit = UNLIMITED, .tightest = {UNLIMITED, UNLIMITED}};
    cgroup->starved = false;
    if (!locate(cgroup))
        return memory;

    size_t level = strlen(cgroup->directory);
    for (;;) {
        uint64_t limit;
        if (read_limit(cgroup, level, &limit)) {
            memory.version = cgroup->version;
            count_level(cgroup, level, limit, &memory);
        }
        if (level <= cgroup->mount_length)
            break;
        while (--level > cgroup->mount_length && cgroup->directory[level] != '/') {
        }
    }

    /* v1 also tells of a limit on an ancestor that the mount does not show. */
    uint64_t hidden;
    if (cgroup->hides_ancestors && read_level_file(cgroup, level, "/memory.stat") &&
        text_field(cgroup->text, "hierarchical_memory_limit", &hidden) &&
        hidden < min_u64(memory.lowest_limit, V1_UNLIMITED))
        count_level(cgroup, level, hidden, &memory);
    return memory;
}
