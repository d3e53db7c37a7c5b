/*
 * An object that cannot be written out as bytes stands in a key as a token: a number that is given
 * to it and its equals, and never again. A dict does the comparing, and so keeps the object alive.
 * The cache cannot say when a key has gone, so tokens are collected by marking and sweeping.
 */
#ifndef PYTHON_CORE_TOKENS_H
#define PYTHON_CORE_TOKENS_H

#include "core.h"

#define NO_TOKEN 0

struct tokens {
    PyObject *by_object, *objects; /* Two dicts. */
    uint64_t last;
    uint64_t sweeps;
    /* Objects of two types never share a token. Equality across types need not be transitive. */
    bool is_typed;

    /* As of the last collection. */
    size_t survivors, added;
    size_t most_entries; /* The cache's, since then. */
};

int tokens_init(struct tokens *tokens, bool is_typed);

/* Sets `*number`, to NO_TOKEN if the object has none. An object that is unhashable raises. */
int tokens_find(const struct tokens *tokens, PyObject *object, uint64_t *number);
int tokens_add(struct tokens *tokens, PyObject *object, uint64_t *number);

/* A new reference. NULL with no exception means that the token has been collected. */
PyObject *tokens_object(const struct tokens *tokens, uint64_t number);

/* Whether enough has changed to pay for a walk of so many entries. */
bool tokens_are_due(struct tokens *tokens, size_t entries);

/* Drops every token that is not in the set. It runs no Python code: the result keeps their objects.
 */
PyObject *tokens_sweep(struct tokens *tokens, PyObject *marked);

#endif
