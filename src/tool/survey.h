/* The statistics of one process or of several, and the forms in which they are shown. */
#ifndef TOOL_SURVEY_H
#define TOOL_SURVEY_H

#include <stdio.h>

#include "tool/advice.h"
#include "tool/selection.h"

struct finding {
    /* If it has not answered, the reply has what /proc knows, and NO_VALUE for the rest. */
    struct answer answer;
    struct advice advice;
    uint64_t pss; /* NO_VALUE unless it is in a list. */
};

struct survey {
    const struct selection *selection;
    struct finding *findings;
    size_t count;
    size_t named_gone; /* In a list, these have no finding. */
};

struct survey_terms {
    bool only_answers; /* With no pid: leave out those that do not answer. */
    bool quiet;        /* Otherwise those that are left out get a line on stderr, if it is news. */
};

/* A single process always has a finding. */
struct survey survey_take(const struct selection *selection, struct survey_terms terms);

/* Whether every process that was named has ended. */
bool survey_is_over(const struct survey *survey);

void survey_free(struct survey *survey);

void print_plain(FILE *out, const struct survey *survey);
void print_json(FILE *out, const struct survey *survey);
void print_prometheus(FILE *out, const struct survey *survey);

/* The parts of print_plain: two for one process, and one for a list. */
void print_summary(FILE *out, const struct answer *answer);
void print_caches(FILE *out, const struct reply *reply);
void print_table(FILE *out, const struct survey *survey);

/* The threshold at which the process reclaims now: its own or the system's, whichever is lower. */
uint64_t survey_threshold(const struct reply *reply);

/* The library measures only jemalloc's heap, which is never empty beside a thread. */
static inline bool survey_sees_heap(const struct reply *reply)
{
    return reply->values[STAT_HEAP_ALLOCATED_BYTES] > 0;
}

/* The counter includes freed pages that were never touched, so this is at most what is resident. */
uint64_t survey_kept_bytes(const struct answer *answer);

/* What RSS would be if the process gave up all that it can. */
uint64_t survey_held_bytes(const struct reply *reply);

static inline bool survey_is_held_over(const struct reply *reply)
{
    return survey_held_bytes(reply) > survey_threshold(reply);
}

static inline uint64_t survey_counter(const struct reply *reply, enum counter counter)
{
    return reply->values[STAT_FIRST_COUNTER + counter];
}

#endif
