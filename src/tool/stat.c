/* purgeable stat: its flags, and the reports that are printed and not drawn. */
#include <string.h>

#include "base/parse.h"
#include "os/clock.h"
#include "tool/command.h"
#include "tool/survey.h"
#include "tool/text.h"
#include "tool/watch.h"

#define SHORTEST_INTERVAL (10 * MILLISECOND)

struct options {
    pid_t pid;
    void (*print)(FILE *out, const struct survey *survey);
    bool watch;
    uint64_t interval; /* 0 until it is given. */
};

static void choose_format(struct options *options, void (*print)(FILE *, const struct survey *))
{
    if (options->print != print_plain && options->print != print)
        fail_usage("--json and --prometheus exclude each other");
    options->print = print;
}

static uint64_t interval_argument(const char *text)
{
    uint64_t interval;
    if (!text || !parse_duration(slice_trim(text), &interval) || interval < SHORTEST_INTERVAL)
        fail_usage("--interval needs a time of 10ms or more, such as 2s");
    return interval;
}

static struct options parse_options(char **arguments)
{
    static const char joined_interval[] = "--interval=";
    struct options options = {.pid = EVERY_PROCESS, .print = print_plain};
    for (; *arguments; arguments++) {
        const char *const argument = *arguments;
        if (strcmp(argument, "--json") == 0)
            choose_format(&options, print_json);
        else if (strcmp(argument, "--prometheus") == 0)
            choose_format(&options, print_prometheus);
        else if (strcmp(argument, "--watch") == 0)
            options.watch = true;
        else if (strcmp(argument, "--interval") == 0)
            options.interval = interval_argument(*++arguments);
        else if (strncmp(argument, joined_interval, strlen(joined_interval)) == 0)
            options.interval = interval_argument(argument + strlen(joined_interval));
        else if (argument[0] == '-')
            fail_usage("no such flag: %s", argument);
        else if (options.pid != EVERY_PROCESS)
            fail_usage("unexpected argument: \"%s\"", argument);
        else
            options.pid = pid_argument(argument);
    }
    if (options.watch && options.print == print_prometheus)
        fail_usage("--watch and --prometheus exclude each other");
    if (options.interval && !options.watch)
        fail_usage("--interval needs --watch");
    if (!options.interval)
        options.interval = SECOND;
    return options;
}

/* Prints one report after another, for a pipe or a log, until the process ends. */
static int print_repeatedly(const struct options *options)
{
    const struct timespec pause = clock_timespec(options->interval);
    for (enum outcome previous = OUTCOME_ANSWERED;; nanosleep(&pause, NULL)) {
        struct survey survey;
        const enum outcome outcome = survey_take(options->pid, true, &survey);
        if (outcome == OUTCOME_ANSWERED) {
            options->print(stdout, &survey);
            fputs(options->print == print_plain ? "\n" : "", stdout);
        } else if (outcome != previous && outcome != OUTCOME_GONE) {
            (void)client_check(outcome, survey.answers);
        }
        survey_free(&survey);
        if (outcome == OUTCOME_GONE || fflush(stdout) != 0)
            return EXIT_SUCCESS;
        previous = outcome;
    }
}

/* A watch waits for a process that may answer later. */
static bool is_worth_watching(enum outcome outcome)
{
    return outcome == OUTCOME_ANSWERED || outcome == OUTCOME_NOT_STARTED ||
           outcome == OUTCOME_STOPPED || outcome == OUTCOME_BUSY || outcome == OUTCOME_SILENT;
}

int command_stat(char **arguments)
{
    const struct options options = parse_options(arguments);
    struct survey survey;
    const enum outcome outcome = survey_take(options.pid, options.watch, &survey);
    if (options.watch && is_worth_watching(outcome)) {
        survey_free(&survey);
        return options.print == print_plain && text_on_terminal()
                   ? watch_live(options.pid, options.interval)
                   : print_repeatedly(&options);
    }
    const bool answered = client_check(outcome, survey.answers);
    if (answered)
        options.print(stdout, &survey);
    survey_free(&survey);
    return answered ? EXIT_SUCCESS : EXIT_FAILURE;
}
