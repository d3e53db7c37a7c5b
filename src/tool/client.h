/* The command's end of the channel. */
#ifndef TOOL_CLIENT_H
#define TOOL_CLIENT_H

#include "channel/reply.h"
#include "tool/target.h"

enum outcome {
    OUTCOME_ANSWERED,
    OUTCOME_GONE,
    OUTCOME_NO_LIBRARY,
    OUTCOME_NOT_STARTED,
    OUTCOME_CLOSED,
    OUTCOME_DENIED,
    OUTCOME_ELSEWHERE, /* In a network namespace that the caller may not enter. */
    /* From here on, the process is one that could have been expected to answer. */
    OUTCOME_STOPPED,
    OUTCOME_BUSY,
    OUTCOME_SILENT,
    OUTCOME_GARBLED,
    OUTCOME_REFUSED /* The reply's verdict says why. */
};

struct answer {
    enum outcome outcome;
    struct target target;
    enum library_use library_use; /* LIBRARY_UNKNOWN if it has a watcher. */
    struct reply reply;           /* The caller frees it, whatever the outcome. */
};

/* Sends the request and waits, for a limited time, for the reply. True for OUTCOME_ANSWERED. */
bool client_ask(pid_t pid, const struct request *request, struct answer *answer);

#endif
