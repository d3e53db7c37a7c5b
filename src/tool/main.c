/* The purgeable command: its help, and the choice of subcommand. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "os/numbers.h"
#include "tool/command.h"
#include "tool/flags.h"

static const struct subcommand {
    const char *name;
    int (*main)(char **arguments);
    const char *synopsis;
    const char *help;
} subcommands[] = {
    {"run", command_run, " [--cache-decompression] [--SETTING VALUE]... [--] PROGRAM [ARGUMENT]...",
     "Runs a program with the shim preloaded.\n"
     "      --cache-decompression  also keep what it decompresses, in purgeable memory\n"},
    {"stat", command_stat,
     " [--json | --prometheus] [--watch [--interval TIME]]\n"
     "                 [--all | [--tree] PID...]",
     "Shows a process's memory, or a table of several, or of all that are yours.\n"
     "      --tree           with their descendants, and a total\n"
     "      --json           as JSON, with the counters' names as keys\n"
     "      --prometheus     in Prometheus's text format\n"
     "      --all            in those two, also the processes that do not answer\n"
     "      --watch          live, with RSS drawn against the threshold; q quits\n"
     "      --interval TIME  between two updates (default: 1s)\n"},
    {"trim", command_trim, " [--tree] PID[,PID]... [SIZE]",
     "Makes each process free at least SIZE, such as 100M, or all that it can.\n"},
    {"set", command_set, " [--tree] PID[,PID]... NAME=VALUE...",
     "Changes settings of running processes, as in rss_threshold=512M.\n"},
    {"doctor", command_doctor, "", "Shows what this machine offers, and what `auto` comes to.\n"},
};

static void print_subcommand(const struct subcommand *subcommand)
{
    printf("  purgeable %s%s\n    %s", subcommand->name, subcommand->synopsis, subcommand->help);
}

/* NULL stands for all of them. */
static int print_help(const struct subcommand *only)
{
    puts("Usage:");
    for (size_t i = 0; i < COUNT_OF(subcommands); i++) {
        if (!only || only == &subcommands[i])
            print_subcommand(&subcommands[i]);
    }
    if (!only)
        puts("  purgeable --help | --version");
    if (!only || only->main == command_run) {
        puts("\nSettings:");
        flags_print_help();
    }
    puts("\nSee purgeable(1) and purgeable(7).");
    return EXIT_SUCCESS;
}

/* What follows the program's name in `run` is the program's own. */
static bool asks_for_help(const struct subcommand *subcommand, char **arguments)
{
    for (; *arguments; arguments++) {
        if (is_help_flag(*arguments))
            return true;
        if (subcommand->main == command_run)
            break;
    }
    return false;
}

static int dispatch(char **arguments)
{
    const char *const name = arguments[0];
    if (is_help_flag(name) || strcmp(name, "help") == 0)
        return print_help(NULL);
    if (strcmp(name, "--version") == 0 || strcmp(name, "-V") == 0) {
        puts("purgeable " PACKAGE_VERSION);
        return EXIT_SUCCESS;
    }
    for (size_t i = 0; i < COUNT_OF(subcommands); i++) {
        const struct subcommand *const subcommand = &subcommands[i];
        if (strcmp(name, subcommand->name) == 0)
            return asks_for_help(subcommand, arguments + 1) ? print_help(subcommand)
                                                            : subcommand->main(arguments + 1);
    }
    fail_usage("no such command: \"%s\"", name);
}

int main(int count, char **arguments)
{
    setvbuf(stderr, NULL, _IOLBF, 0);
    if (count < 2)
        fail_usage("expected a command: run, stat, trim, set or doctor");
    const int status = dispatch(arguments + 1);
    if (fflush(stdout) != 0 || ferror(stdout)) {
        complain("cannot write the output: %s", strerror(errno));
        return EXIT_FAILURE;
    }
    return status;
}
