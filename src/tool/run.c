/* purgeable run: turns flags into the environment, and becomes the program. */
#include <errno.h>
#include <limits.h>
#include <string.h>
#include <unistd.h>

#include "tool/command.h"
#include "tool/flags.h"
#include "tool/locate.h"
#include "tool/program.h"

#define DECOMPRESS_FLAG "--cache-decompression"

static void set_variable(const char *name, const char *value)
{
    if (setenv(name, value, 1) != 0)
        (void)checked(NULL);
}

/* The value is passed on as it was stored, so a path is absolute and holds in any directory. */
static void export_setting(enum setting setting)
{
    char name[64], value[PATH_MAX];
    setting_variable(setting, name, sizeof name);
    (void)setting_format(setting, value, sizeof value);
    set_variable(name, value);
}

/* Returns the arguments after the flag and its value. */
static char **take_flag(char **arguments)
{
    char *const flag = *arguments++;
    char *value = flag;
    (void)strsep(&value, "=");
    enum setting setting;
    if (strcmp(flag, DECOMPRESS_FLAG) == 0)
        fail_usage("%s takes no value", flag);
    if (flag[1] != '-' || !flag_find(flag + 2, strlen(flag + 2), &setting))
        fail_usage("no such flag: %s", flag);
    if (!value && *arguments && strncmp(*arguments, "--", 2) != 0)
        value = *arguments++;
    if (!value && !flag_is_switch(setting))
        fail_usage("%s needs a value: %s", flag, setting_info(setting)->accepted);
    flag_store(setting, flag, value ? value : "on");
    export_setting(setting);
    return arguments;
}

/* A nested run finds the entry there already, and moves it. */
static void put_first(const char *name, const char *entry)
{
    const char *const old = getenv(name);
    char *const list = format_new(old && *old ? ":%s:%s:" : ":%s:", entry, old);
    char *const field = format_new(":%s:", entry);
    const size_t length = strlen(field) - 1;
    char *const again = strstr(list + length, field);
    if (again)
        memmove(again, again + length, strlen(again + length) + 1);
    list[strlen(list) - 1] = '\0';
    set_variable(name, list + 1);
    free(field);
    free(list);
}

static bool preload_path(char *path)
{
    const bool spaced = strchr(path, ' ');
    if (strpbrk(path, spaced ? ":;" : ":")) {
        complain("the loader would split the library's path, %s, in two", path);
        return false;
    }
    /* A space ends an entry of LD_PRELOAD, but not one of LD_LIBRARY_PATH. */
    if (spaced) {
        char *const slash = strrchr(path, '/');
        *slash = '\0';
        put_first("LD_LIBRARY_PATH", path);
        path = slash + 1;
    }
    put_first("LD_PRELOAD", path);
    return true;
}

static bool preload(const char *name)
{
    char *const path = locate_library(name);
    if (!path)
        complain("cannot find %s, which is installed with this command", name);
    const bool ready = path && preload_path(path);
    free(path);
    return ready;
}

int command_run(char **arguments)
{
    bool caches_decompression = false;
    while (*arguments && (*arguments)[0] == '-' && strcmp(*arguments, "--") != 0) {
        const bool is_that_flag = strcmp(*arguments, DECOMPRESS_FLAG) == 0;
        caches_decompression |= is_that_flag;
        arguments = is_that_flag ? arguments + 1 : take_flag(arguments);
    }
    if (*arguments && strcmp(*arguments, "--") == 0)
        arguments++;
    if (!*arguments)
        fail_usage("the program to run is missing");

    if ((caches_decompression && !preload(DECOMPRESS_NAME)) || !preload(SHIM_NAME))
        return EXIT_NO_SHIM;

    program_check(arguments);
    execvp(*arguments, arguments);
    const int error = errno;
    complain("cannot run %s: %s", *arguments, strerror(error));
    return error == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN;
}
