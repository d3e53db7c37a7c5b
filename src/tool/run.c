/* purgeable run: turns flags into the environment, and becomes the program. */
#include <errno.h>
#include <limits.h>
#include <string.h>
#include <unistd.h>

#include "tool/command.h"
#include "tool/flags.h"
#include "tool/locate.h"
#include "tool/program.h"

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

/* A nested run finds the entry there already. */
static void put_first(const char *name, const char *entry)
{
    const char *const list = getenv(name);
    const size_t length = strlen(entry);
    if (!list || !*list) {
        set_variable(name, entry);
    } else if (strncmp(list, entry, length) != 0 || (list[length] && list[length] != ':')) {
        char *const longer = format_new("%s:%s", entry, list);
        set_variable(name, longer);
        free(longer);
    }
}

static bool preload(char *shim)
{
    const bool spaced = strchr(shim, ' ');
    if (strpbrk(shim, spaced ? ":;" : ":")) {
        complain("the loader would split the shim's path, %s, in two", shim);
        return false;
    }
    /* A space ends an entry of LD_PRELOAD, but not one of LD_LIBRARY_PATH. */
    if (spaced) {
        char *const slash = strrchr(shim, '/');
        *slash = '\0';
        put_first("LD_LIBRARY_PATH", shim);
        shim = slash + 1;
    }
    put_first("LD_PRELOAD", shim);
    return true;
}

int command_run(char **arguments)
{
    while (*arguments && (*arguments)[0] == '-' && strcmp(*arguments, "--") != 0)
        arguments = take_flag(arguments);
    if (*arguments && strcmp(*arguments, "--") == 0)
        arguments++;
    if (!*arguments)
        fail_usage("the program to run is missing");

    char *const shim = locate_shim();
    if (!shim)
        complain("cannot find " SHIM_NAME ", which is installed with this command");
    const bool ready = shim && preload(shim);
    free(shim);
    if (!ready)
        return EXIT_NO_SHIM;

    program_check(*arguments);
    execvp(*arguments, arguments);
    const int error = errno;
    complain("cannot run %s: %s", *arguments, strerror(error));
    return error == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN;
}
