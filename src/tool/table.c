/* Several processes for people to read: a row for each, their total, and notes on some. */
#include "os/numbers.h"
#include "tool/command.h"
#include "tool/survey.h"
#include "tool/text.h"

/* The name comes last, where its width cannot upset the columns. */
#define FROM_PROC "%7s %s%5s%s %5s %5s "
#define FROM_REPLY "%9s %5s %5s %9s %8s "
#define REPLY_WIDTH 40

static const struct advice held_over = {
    .state = "is over its threshold because of live memory",
    .remedy = "The library cannot free that. `purgeable stat PID` shows what it is."};

/* The different things that there are to say. A row refers to one by its number, from 1. */
struct notes {
    struct advice *all;
    size_t count;
};

static size_t note_number(struct notes *notes, const struct advice *advice)
{
    size_t i = 0;
    while (i < notes->count &&
           (notes->all[i].state != advice->state || notes->all[i].remedy != advice->remedy))
        i++;
    if (i == notes->count) {
        notes->all = checked(reallocarray(notes->all, ++notes->count, sizeof *advice));
        notes->all[i] = *advice;
    }
    return i + 1;
}

static void print_notes(FILE *out, const struct notes *notes)
{
    for (size_t i = 0; i < notes->count; i++) {
        const struct advice *const advice = &notes->all[i];
        char *const text =
            format_new("It %s. %s", advice->state, advice->remedy ? advice->remedy : "");
        fprintf(out, "%s", i == 0 ? "\n" : "");
        text_paragraph(out, fprintf(out, "(%zu) ", i + 1), text);
        free(text);
    }
}

static void print_figures(FILE *out, const struct answer *answer)
{
    const struct reply *const reply = &answer->reply;
    const uint64_t *const values = reply->values;
    const uint64_t threshold = survey_threshold(reply);
    const uint64_t purgeable =
        saturating_add(values[STAT_LOCKED_BYTES],
                       saturating_add(values[STAT_UNLOCKED_BYTES], values[STAT_OFFERED_BYTES]));
    const uint64_t returned = saturating_add(survey_counter(reply, COUNTER_HEAP_PURGED_BYTES),
                                             survey_counter(reply, COUNTER_DISCARDED_BYTES));
    const bool sees_heap = survey_sees_heap(reply);
    fprintf(out, FROM_REPLY, threshold == NO_VALUE ? "none" : text_short_size(threshold).text,
            text_short_size(sees_heap ? values[STAT_HEAP_ALLOCATED_BYTES] : NO_VALUE).text,
            text_short_size(sees_heap ? survey_kept_bytes(answer) : NO_VALUE).text,
            text_short_size(purgeable).text, text_short_size(returned).text);
}

static const char *silence_of(const struct answer *answer)
{
    return answer->outcome == OUTCOME_NOT_STARTED  ? "no thread"
           : answer->outcome == OUTCOME_NO_LIBRARY ? "no library"
                                                   : "no answer";
}

static void print_row(FILE *out, const struct finding *finding, struct notes *notes)
{
    const struct answer *const answer = &finding->answer;
    const struct reply *const reply = &answer->reply;
    const bool answered = answer->outcome == OUTCOME_ANSWERED;
    const uint64_t rss = reply->values[STAT_RSS_BYTES];
    fprintf(out, FROM_PROC, text_count((uint64_t)answer->target.pid).text,
            text_style(answered ? text_style_of(rss, survey_threshold(reply)) : STYLE_NORMAL),
            text_short_size(rss).text, text_style(STYLE_NORMAL), text_short_size(finding->pss).text,
            text_short_size(answer->target.peak_rss).text);
    if (answered)
        print_figures(out, answer);
    else
        fprintf(out, "%-*s ", REPLY_WIDTH, silence_of(answer));
    text_print(out, answer->target.command, QUOTING_PLAIN);
    if (answered ? survey_is_held_over(reply) : answer->outcome != OUTCOME_NO_LIBRARY)
        fprintf(out, " (%zu)", note_number(notes, answered ? &held_over : &finding->advice));
    fputc('\n', out);
}

/* A child inherits its parent's live and purgeable memory, and counters, but no kept pages. */
static void print_total(FILE *out, const struct survey *survey)
{
    uint64_t pss = 0, kept = 0;
    size_t unknown = 0;
    for (size_t i = 0; i < survey->count; i++) {
        const struct finding *const finding = &survey->findings[i];
        unknown += finding->pss == NO_VALUE;
        pss += finding->pss == NO_VALUE ? 0 : finding->pss;
        kept += survey_sees_heap(&finding->answer.reply) ? survey_kept_bytes(&finding->answer) : 0;
    }
    fprintf(out, FROM_PROC FROM_REPLY "%zu process%s", "total", text_style(STYLE_HEADING), "", "",
            text_short_size(unknown < survey->count ? pss : NO_VALUE).text, "", "", "",
            text_short_size(kept).text, "", "", survey->count, survey->count == 1 ? "" : "es");
    if (unknown > 0)
        fprintf(out, ", %zu not counted", unknown);
    fprintf(out, "%s\n", text_style(STYLE_NORMAL));
}

void print_table(FILE *out, const struct survey *survey)
{
    struct notes notes = {0};
    fprintf(out, "%s" FROM_PROC FROM_REPLY "COMMAND%s\n", text_style(STYLE_HEADING), "PID", "",
            "RSS", "", "PSS", "PEAK", "THRESHOLD", "LIVE", "KEPT", "PURGEABLE", "RETURNED",
            text_style(STYLE_NORMAL));
    for (size_t i = 0; i < survey->count; i++)
        print_row(out, &survey->findings[i], &notes);
    if (survey->selection->count > 0)
        print_total(out, survey);
    print_notes(out, &notes);
    free(notes.all);
}
