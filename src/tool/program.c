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
#include "os/numbers.h"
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

enum format {
    FORMAT_USUAL, /* Or unknown. */
    FORMAT_32_BIT,
    FORMAT_STATIC,
    FORMAT_LOADER
};

static bool has_soname(int file, const Elf64_Phdr *dynamic)
{
    Elf64_Dyn entry;
    for (uint64_t at = 0; at < dynamic->p_filesz; at += sizeof entry) {
        if (pread(file, &entry, sizeof entry, (off_t)(dynamic->p_offset + at)) != sizeof entry ||
            entry.d_tag == DT_NULL)
            break;
        if (entry.d_tag == DT_SONAME)
            return true;
    }
    return false;
}

/* The loader has no interpreter either, but it is a library, with a name as one. */
static enum format read_format(int file)
{
    Elf64_Ehdr header;
    if (pread(file, &header, sizeof header, 0) != sizeof header ||
        memcmp(header.e_ident, ELFMAG, SELFMAG) != 0)
        return FORMAT_USUAL;
    if (header.e_ident[EI_CLASS] != ELFCLASS64)
        return FORMAT_32_BIT;
    enum format format = FORMAT_STATIC;
    for (size_t i = 0; i < header.e_phnum; i++) {
        Elf64_Phdr segment;
        const off_t offset = (off_t)(header.e_phoff + i * header.e_phentsize);
        if (pread(file, &segment, sizeof segment, offset) != sizeof segment ||
            segment.p_type == PT_INTERP)
            return FORMAT_USUAL;
        if (segment.p_type == PT_DYNAMIC && has_soname(file, &segment))
            format = FORMAT_LOADER;
    }
    return format;
}

static enum format format_of(const char *path)
{
    const int file = is_executable(path) ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    if (file < 0)
        return FORMAT_USUAL;
    const enum format format = read_format(file);
    close(file);
    return format;
}

/* The program among the loader's arguments, or NULL. */
static const char *loaded_program(char *const *arguments)
{
    static const char *const with_values[] = {
        "--library-path",         "--inhibit-rpath",    "--audit", "--preload", "--argv0",
        "--glibc-hwcaps-prepend", "--glibc-hwcaps-mask"};
    for (; *arguments && strncmp(*arguments, "--", 2) == 0; arguments++) {
        bool has_value = false;
        for (size_t i = 0; i < COUNT_OF(with_values); i++)
            has_value |= strcmp(*arguments, with_values[i]) == 0;
        arguments += has_value && arguments[1];
    }
    return *arguments;
}

static void warn(const char *path, const char *obstacle)
{
    if (obstacle)
        complain("warning: %s %s, so the shim will do nothing in it", path, obstacle);
}

static const char *format_obstacle(enum format format)
{
    return format == FORMAT_32_BIT   ? "is a 32-bit program"
           : format == FORMAT_STATIC ? "is statically linked"
                                     : NULL;
}

void program_check(char *const *arguments)
{
    char *path = search_path(arguments[0]);
    if (!path)
        return;
    char *interpreter;
    int depth = 0;
    for (; depth < SCRIPT_DEPTH && (interpreter = interpreter_of(path)); depth++) {
        free(path);
        path = interpreter;
    }
    const enum format format = format_of(path);
    const char *const privilege = is_executable(path) ? privilege_obstacle(path) : NULL;
    const char *const loaded =
        format == FORMAT_LOADER && depth == 0 ? loaded_program(arguments + 1) : NULL;
    warn(path, privilege ? privilege : format_obstacle(format));
    if (loaded)
        warn(loaded, format_obstacle(format_of(loaded)));
    free(path);
}
