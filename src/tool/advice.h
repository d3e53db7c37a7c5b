/* Why a process gives no answer, and what its operator can do about that. */
#ifndef TOOL_ADVICE_H
#define TOOL_ADVICE_H

#include "tool/client.h"

/* The strings are static. */
struct advice {
    const char *reason; /* One word, for scripts. */
    const char *state;  /* The rest of a sentence that starts with the process. */
    const char *remedy; /* Whole sentences, or NULL. */
};

struct advice advice_for(const struct answer *answer);

/* Complains unless the process has answered, and returns whether it has. */
bool advice_check(const struct answer *answer);

/* For a process that was asked alone and could not answer: says if its descendants might. */
void advice_suggest_tree(const struct answer *answer);

#endif
