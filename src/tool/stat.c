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
    struct selection selection;
    void (*print)(FILE *out, const struct survey *survey);
    bool all;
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
    struct options options = {.print = print_plain};
    for (; *arguments; arguments++) {
        const char *const argument = *arguments;
        if (strcmp(argument, "--json") == 0)
            choose_format(&options, print_json);
        else if (strcmp(argument, "--prometheus") == 0)
            choose_format(&options, print_prometheus);
        else if (strcmp(argument, "--all") == 0)
            options.all = true;
        else if (strcmp(argument, "--watch") == 0)
            options.watch = true;
        else if (strcmp(argument, "--interval") == 0)
            options.interval = interval_argument(*++arguments);
        else if (strncmp(argument, joined_interval, strlen(joined_interval)) == 0)
            options.interval = interval_argument(argument + strlen(joined_interval));
        else
            selection_take(&options.selection, argument);
    }
    if (options.selection.with_descendants)
        selection_require_pid(&options.selection);
    if (options.all && options.selection.count > 0)
        fail_usage("--all takes no PID");
    if (options.watch && options.print == print_prometheus)
        fail_usage("--watch and --prometheus exclude each other");
    if (options.interval && !options.watch)
        fail_usage("--interval needs --watch");
    if (!options.interval)
        options.interval = SECOND;
    return options;
}

/* Scripts that list every process count on each one having all the counters, unless they ask. */
static struct survey take(const struct options *options)
{
    return survey_take(
        &options->selection,
        (struct survey_terms){.only_answers = options->print != print_plain && !options->all,
                              .quiet = options->watch});
}

static enum outcome outcome_of(const struct survey *survey)
{
    if (survey_is_over(survey))
        return OUTCOME_GONE;
    return selection_is_single(survey->selection) ? survey->findings->answer.outcome
                                                  : OUTCOME_ANSWERED;
}

/* Prints one report after another, for a pipe or a log, until the processes end. */
static int print_repeatedly(const struct options *options)
{
    const struct timespec pause = clock_timespec(options->interval);
    for (enum outcome previous = OUTCOME_ANSWERED;; nanosleep(&pause, NULL)) {
        struct survey survey = take(options);
        const enum outcome outcome = outcome_of(&survey);
        if (outcome == OUTCOME_ANSWERED) {
            options->print(stdout, &survey);
            fputs(options->print == print_plain ? "\n" : "", stdout);
        } else if (outcome != previous && outcome != OUTCOME_GONE) {
            (void)advice_check(&survey.findings->answer);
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

static int print_once(const struct options *options, const struct survey *survey)
{
    const enum outcome outcome = outcome_of(survey);
    if (outcome == OUTCOME_ANSWERED) {
        options->print(stdout, survey);
    } else if (selection_is_single(survey->selection)) {
        (void)advice_check(&survey->findings->answer);
        advice_suggest_tree(&survey->findings->answer);
    } else if (options->watch) {
        complain("none of those processes exists");
    }
    return outcome == OUTCOME_ANSWERED && survey->named_gone == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

int command_stat(char **arguments)
{
    struct options options = parse_options(arguments);
    struct survey survey = take(&options);
    int status;
    if (!options.watch || !is_worth_watching(outcome_of(&survey)))
        status = print_once(&options, &survey);
    else if (options.print == print_plain && text_on_terminal())
        status = watch_live(&options.selection, options.interval);
    else
        status = print_repeatedly(&options);
    survey_free(&survey);
    selection_free(&options.selection);
    return status;
}
