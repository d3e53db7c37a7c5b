#include "tool/watch.h"

#include <locale.h>

#include "os/clock.h"
#include "os/numbers.h"
#include "tool/chart.h"
#include "tool/command.h"
#include "tool/screen.h"
#include "tool/survey.h"
#include "tool/text.h"

#define FEWEST_CHART_ROWS 6
#define MOST_CHART_ROWS 24

/* What has been written to a stream in memory. */
struct frame {
    FILE *out;
    char *text;
    size_t length;
};

static size_t lines_in(struct frame *frame)
{
    size_t lines = 0;
    (void)fflush(frame->out);
    for (size_t i = 0; i < frame->length; i++)
        lines += frame->text[i] == '\n';
    return lines;
}

static void draw_process(struct frame *frame, const struct answer *answer,
                         const struct chart *chart)
{
    const struct screen_size size = screen_size();
    const size_t caches = answer->reply.cache_count;
    print_summary(frame->out, answer);
    fputc('\n', frame->out);
    const size_t taken = lines_in(frame) + CHART_MARGIN + (caches > 0 ? caches + 2 : 0);
    chart_draw(frame->out, chart, size.columns,
               clamp_u64(saturating_sub(size.rows, taken), FEWEST_CHART_ROWS, MOST_CHART_ROWS));
    print_caches(frame->out, &answer->reply);
}

static void draw_advice(FILE *out, const struct finding *finding)
{
    fprintf(out, "Process %d %s.\n", (int)finding->answer.target.pid, finding->advice.state);
    if (finding->advice.remedy)
        text_paragraph(out, 0, finding->advice.remedy);
}

static void draw(const struct survey *survey, const struct chart *chart)
{
    struct frame frame;
    frame.out = checked(open_memstream(&frame.text, &frame.length));
    if (!selection_is_single(survey->selection))
        print_plain(frame.out, survey);
    else if (survey->findings->answer.outcome != OUTCOME_ANSWERED)
        draw_advice(frame.out, survey->findings);
    else
        draw_process(&frame, &survey->findings->answer, chart);
    fclose(frame.out);
    screen_show(checked(frame.text));
    free(frame.text);
}

static struct sample sample_of(const struct survey *survey)
{
    if (!selection_is_single(survey->selection) ||
        survey->findings->answer.outcome != OUTCOME_ANSWERED)
        return (struct sample){0, UNLIMITED};
    const struct reply *const reply = &survey->findings->answer.reply;
    return (struct sample){reply->values[STAT_RSS_BYTES], survey_threshold(reply)};
}

int watch_live(const struct selection *selection, uint64_t interval)
{
    struct chart chart = {.interval = interval};
    (void)setlocale(LC_CTYPE, "");
    screen_open();
    bool is_over;
    enum screen_event event;
    do {
        const uint64_t deadline = clock_now() + interval;
        struct survey survey = survey_take(selection, (struct survey_terms){.quiet = true});
        is_over = survey_is_over(&survey);
        chart_add(&chart, sample_of(&survey));
        event = is_over ? SCREEN_QUIT : SCREEN_REDRAW;
        while (event == SCREEN_REDRAW) {
            draw(&survey, &chart);
            event = screen_wait(deadline);
        }
        survey_free(&survey);
    } while (event != SCREEN_QUIT);
    screen_close();
    for (size_t i = 0; is_over && i < selection->count; i++)
        printf("Process %d has ended.\n", (int)selection->pids[i]);
    return EXIT_SUCCESS;
}
