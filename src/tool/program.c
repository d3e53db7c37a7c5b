#include "tool/program.h"

#include <elf.h>
#include <fcntl.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "os/file.h"
#include "tool/command.h"

/* The kernel's limits on a script's first line, and on scripts that interpret scripts. */
#define FIRST_LINE_BYTES 256
#define SCRIPT_DEPTH 5

static bool is_executable(const char *path)
{
    struct stat status;
    return stat(path, &status) == 0 && S_ISREG(status.st_mode) && access(path, X_OK) == 0;
}

static char *search_path(const char *name)
{
    if (strchr(name, '/'))
        return format_new("%s", name);
    const char *const variable = getenv("PATH");
    for (const char *next = variable ? variable : "/bin:/usr/bin";; next++) {
        const int length = (int)strcspn(next, ":");
        char *const path = format_new("%.*s%s%s", length, next, length ? "/" : "", name);
        if (is_executable(path))
            return path;
        free(path);
        next += length;
        if (*next == '\0')
            return NULL;
    }
}

/* NULL unless the file is a script. */
static char *interpreter_of(const char *path)
{
    char line[FIRST_LINE_BYTES];
    if (!is_executable(path) || !file_read(path, line, sizeof line) || strncmp(line, "#!", 2) != 0)
        return NULL;
    const char *const start = line + 2 + strspn(line + 2, " \t");
    return format_new("%.*s", (int)strcspn(start, " \t\n"), start);
}

/* The loader ignores LD_PRELOAD only if exec really gives the program more than its caller has. */
static const char *privilege_obstacle(const char *path)
{
    struct stat status;
    struct statvfs mount;
    if (stat(path, &status) != 0 || (statvfs(path, &mount) == 0 && (mount.f_flag & ST_NOSUID)) ||
        prctl(PR_GET_NO_NEW_PRIVS, 0L, 0L, 0L, 0L) == 1)
        return NULL;
    if ((status.st_mode & S_ISUID) && status.st_uid != getuid())
        return "is set-uid";
    if ((status.st_mode & S_ISGID) && (status.st_mode & S_IXGRP) && status.st_gid != getgid())
        return "is set-gid";
    if (getuid() != 0 && getxattr(path, "security.capability", NULL, 0) > 0)
        return "has file capabilities";
    return NULL;
}

static const char *format_obstacle(int file)
{
    Elf64_Ehdr header;
    if (pread(file, &header, sizeof header, 0) != sizeof header ||
        memcmp(header.e_ident, ELFMAG, SELFMAG) != 0)
        return NULL;
    if (header.e_ident[EI_CLASS] != ELFCLASS64)
        return "is a 32-bit program";
    for (size_t i = 0; i < header.e_phnum; i++) {
        Elf64_Phdr segment;
        const off_t offset = (off_t)(header.e_phoff + i * header.e_phentsize);
        if (pread(file, &segment, sizeof segment, offset) != sizeof segment ||
            segment.p_type == PT_INTERP)
            return NULL;
    }
    return "is statically linked";
}

static const char *obstacle_of(const char *path)
{
    if (!is_executable(path))
        return NULL;
    const char *obstacle = privilege_obstacle(path);
    const int file = obstacle ? -1 : open(path, O_RDONLY | O_CLOEXEC);
    if (file >= 0) {
        obstacle = format_obstacle(file);
        close(file);
    }
    return obstacle;
}

void program_check(const char *name)
{
    char *path = search_path(name);
    if (!path)
        return;
    char *interpreter;
    for (int depth = 0; depth < SCRIPT_DEPTH && (interpreter = interpreter_of(path)); depth++) {
        free(path);
        path = interpreter;
    }
    const char *const obstacle = obstacle_of(path);
    if (obstacle)
        complain("warning: %s %s, so the shim will do nothing in it", path, obstacle);
    free(path);
}
