#include "tool/survey.h"

#include "os/numbers.h"
#include "tool/command.h"

static void fill_in_from_proc(struct answer *answer)
{
    reply_free(&answer->reply);
    for (enum statistic statistic = 0; statistic < STAT_COUNT; statistic++)
        answer->reply.values[statistic] = NO_VALUE;
    answer->reply.values[STAT_RSS_BYTES] = answer->target.rss;
    answer->reply.values[STAT_BACKGROUND_THREAD] = answer->target.has_watcher;
}

static bool is_preloaded(enum library_use use)
{
    return use == LIBRARY_WITH_SHIM || use == LIBRARY_WITH_DECOMPRESSION;
}

/* Of all processes, only those are of interest that are preloaded, or were meant to answer. */
static bool is_worth_listing(const struct answer *answer, struct survey_terms terms)
{
    if (answer->outcome == OUTCOME_ANSWERED)
        return true;
    if (terms.only_answers) {
        if (answer->outcome >= OUTCOME_STOPPED && !terms.quiet)
            (void)advice_check(answer);
        return false;
    }
    if (answer->outcome == OUTCOME_CLOSED)
        return is_preloaded(target_library_use(&answer->target));
    return answer->target.has_watcher || is_preloaded(answer->library_use);
}

static void consider(struct survey *survey, struct member member, struct survey_terms terms)
{
    const bool is_single = selection_is_single(survey->selection);
    struct finding finding = {.pss = NO_VALUE};
    struct answer *const answer = &finding.answer;
    const bool answered = client_ask(member.pid, &(struct request){.kind = REQUEST_STAT}, answer);
    const bool is_gone = answer->outcome == OUTCOME_GONE;
    survey->named_gone += is_gone && member.is_named;
    if (is_gone && member.is_named && !is_single && !terms.quiet)
        (void)advice_check(answer);
    if ((is_gone && !is_single) ||
        (survey->selection->count == 0 && !is_worth_listing(answer, terms))) {
        reply_free(&answer->reply);
        return;
    }
    /* The peak was read first. */
    const uint64_t rss = answered ? answer->reply.values[STAT_RSS_BYTES] : NO_VALUE;
    answer->target.peak_rss = max_u64(answer->target.peak_rss, rss == NO_VALUE ? 0 : rss);
    finding.advice = advice_for(answer);
    if (!is_single) {
        finding.pss = target_pss(&answer->target);
        if (!answered)
            fill_in_from_proc(answer);
    }
    survey->findings = checked(reallocarray(survey->findings, survey->count + 1, sizeof finding));
    survey->findings[survey->count++] = finding;
}

struct survey survey_take(const struct selection *selection, struct survey_terms terms)
{
    struct survey survey = {.selection = selection};
    const struct members members = selection_members(selection);
    for (size_t i = 0; i < members.count; i++)
        consider(&survey, members.all[i], terms);
    free(members.all);
    return survey;
}

bool survey_is_over(const struct survey *survey)
{
    return survey->named_gone > 0 && (survey->count == 0 || selection_is_single(survey->selection));
}

void survey_free(struct survey *survey)
{
    for (size_t i = 0; i < survey->count; i++)
        reply_free(&survey->findings[i].answer.reply);
    free(survey->findings);
    *survey = (struct survey){0};
}

uint64_t survey_threshold(const struct reply *reply)
{
    return min_u64(reply->values[STAT_RSS_THRESHOLD], reply->values[STAT_SYSTEM_THRESHOLD]);
}

uint64_t survey_kept_bytes(const struct answer *answer)
{
    const uint64_t kept = answer->reply.values[STAT_HEAP_KEPT_BYTES];
    return kept == NO_VALUE ? 0 : min_u64(kept, answer->target.anonymous_rss);
}

uint64_t survey_held_bytes(const struct reply *reply)
{
    const uint64_t *const values = reply->values;
    const uint64_t spare =
        saturating_add(saturating_add(values[STAT_UNLOCKED_BYTES], values[STAT_OFFERED_BYTES]),
                       values[STAT_HEAP_KEPT_BYTES]);
    return saturating_sub(values[STAT_RSS_BYTES], spare);
}
