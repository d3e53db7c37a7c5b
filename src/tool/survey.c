#include "tool/survey.h"

#include <unistd.h>

#include "os/numbers.h"
#include "tool/command.h"

static const struct request stat_request = {.kind = REQUEST_STAT};

static void append(struct survey *survey, const struct answer *answer)
{
    survey->answers = checked(reallocarray(survey->answers, survey->count + 1, sizeof *answer));
    survey->answers[survey->count++] = *answer;
}

static bool consider_process(pid_t pid, void *context)
{
    struct survey *const survey = context;
    struct answer answer;
    if (!target_read(pid, &answer.target) || !answer.target.has_watcher ||
        (geteuid() != 0 && answer.target.user != geteuid()))
        return true;
    const enum outcome outcome = client_ask(pid, &stat_request, &answer);
    if (outcome == OUTCOME_ANSWERED) {
        append(survey, &answer);
        return true;
    }
    if (outcome >= OUTCOME_STOPPED && !survey->quiet)
        (void)client_check(outcome, &answer);
    reply_free(&answer.reply);
    return true;
}

enum outcome survey_take(pid_t pid, bool quiet, struct survey *survey)
{
    *survey = (struct survey){.pid = pid, .quiet = quiet};
    if (pid == EVERY_PROCESS) {
        target_each_id("/proc", consider_process, survey);
        return OUTCOME_ANSWERED;
    }
    struct answer answer;
    const enum outcome outcome = client_ask(pid, &stat_request, &answer);
    append(survey, &answer);
    return outcome;
}

void survey_free(struct survey *survey)
{
    for (size_t i = 0; i < survey->count; i++)
        reply_free(&survey->answers[i].reply);
    free(survey->answers);
    *survey = (struct survey){0};
}

uint64_t survey_threshold(const struct reply *reply)
{
    return min_u64(reply->values[STAT_RSS_THRESHOLD], reply->values[STAT_SYSTEM_THRESHOLD]);
}
