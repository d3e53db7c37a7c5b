#include "tool/watch.h"

#include <locale.h>

#include "os/clock.h"
#include "os/numbers.h"
#include "tool/chart.h"
#include "tool/command.h"
#include "tool/screen.h"
#include "tool/survey.h"

/* What print_summary writes, and a blank line. */
#define SUMMARY_LINES 10
#define FEWEST_CHART_ROWS 6
#define MOST_CHART_ROWS 24

static void draw_process(FILE *out, const struct answer *answer, const struct chart *chart)
{
    const struct screen_size size = screen_size();
    const size_t caches = answer->reply.cache_count;
    const size_t taken = SUMMARY_LINES + CHART_MARGIN + (caches > 0 ? caches + 2 : 0);
    print_summary(out, answer);
    fputc('\n', out);
    chart_draw(out, chart, size.columns,
               clamp_u64(saturating_sub(size.rows, taken), FEWEST_CHART_ROWS, MOST_CHART_ROWS));
    print_caches(out, &answer->reply);
}

static void draw(const struct survey *survey, enum outcome outcome, const struct chart *chart)
{
    char *frame;
    size_t length;
    FILE *const out = checked(open_memstream(&frame, &length));
    if (outcome != OUTCOME_ANSWERED)
        fprintf(out, "Process %d %s.\n", (int)survey->pid,
                client_explain(outcome, survey->answers));
    else if (survey->pid == EVERY_PROCESS)
        print_plain(out, survey);
    else
        draw_process(out, survey->answers, chart);
    fclose(out);
    screen_show(checked(frame));
    free(frame);
}

static struct sample sample_of(const struct survey *survey, enum outcome outcome)
{
    if (outcome != OUTCOME_ANSWERED || survey->pid == EVERY_PROCESS)
        return (struct sample){0, UNLIMITED};
    const struct reply *const reply = &survey->answers->reply;
    return (struct sample){reply->values[STAT_RSS_BYTES], survey_threshold(reply)};
}

int watch_live(pid_t pid, uint64_t interval)
{
    struct chart chart = {.interval = interval};
    (void)setlocale(LC_CTYPE, "");
    screen_open();
    enum outcome outcome;
    enum screen_event event;
    do {
        const uint64_t deadline = clock_now() + interval;
        struct survey survey;
        outcome = survey_take(pid, true, &survey);
        chart_add(&chart, sample_of(&survey, outcome));
        event = outcome == OUTCOME_GONE ? SCREEN_QUIT : SCREEN_REDRAW;
        while (event == SCREEN_REDRAW) {
            draw(&survey, outcome, &chart);
            event = screen_wait(deadline);
        }
        survey_free(&survey);
    } while (event != SCREEN_QUIT);
    screen_close();
    if (outcome == OUTCOME_GONE)
        printf("Process %d has ended.\n", (int)pid);
    return EXIT_SUCCESS;
}
