/* The statistics of one process or of all, and the forms in which they are shown. */
#ifndef TOOL_SURVEY_H
#define TOOL_SURVEY_H

#include <stdio.h>

#include "tool/client.h"

#define EVERY_PROCESS 0

struct survey {
    pid_t pid; /* Or EVERY_PROCESS. */
    struct answer *answers;
    size_t count;
    bool quiet;
};

/*
 * For one process, there is one answer, which holds statistics if the outcome says so. For every
 * process, there is one for each that answered. Unless `quiet`, those that should have and did not
 * get a line on stderr.
 */
enum outcome survey_take(pid_t pid, bool quiet, struct survey *survey);

void survey_free(struct survey *survey);

void print_plain(FILE *out, const struct survey *survey);
void print_json(FILE *out, const struct survey *survey);
void print_prometheus(FILE *out, const struct survey *survey);

/* The parts of print_plain for one process. */
void print_summary(FILE *out, const struct answer *answer);
void print_caches(FILE *out, const struct reply *reply);

/* The threshold at which the process reclaims now: its own or the system's, whichever is lower. */
uint64_t survey_threshold(const struct reply *reply);

#endif
