/* The subcommands, and how they report failure. */
#ifndef TOOL_COMMAND_H
#define TOOL_COMMAND_H

#include <stdbool.h>
#include <stdlib.h>
#include <sys/types.h>

/* Besides EXIT_SUCCESS and EXIT_FAILURE. The last three are those of env(1). */
enum {
    EXIT_USAGE = 2,
    EXIT_NO_SHIM = 125,
    EXIT_CANNOT_RUN = 126,
    EXIT_NOT_FOUND = 127
};

/* Each takes the arguments after its name, which end with NULL, and returns the exit status. */
int command_run(char **arguments);
int command_stat(char **arguments);
int command_trim(char **arguments);
int command_set(char **arguments);
int command_doctor(char **arguments);

/* Writes one line to stderr, with anything that is not text escaped. */
__attribute__((format(printf, 1, 2))) void complain(const char *format, ...);

/* Complains, points to --help and exits with EXIT_USAGE. */
__attribute__((format(printf, 1, 2), noreturn)) void fail_usage(const char *format, ...);

/* Returns the result of an allocation, or exits if it failed. */
void *checked(void *memory);

/* As asprintf, but exits if memory runs out. */
__attribute__((format(printf, 1, 2))) char *format_new(const char *format, ...);

bool is_help_flag(const char *argument);

/* Exits with EXIT_USAGE unless the argument is a pid. */
pid_t pid_argument(const char *argument);

#endif
