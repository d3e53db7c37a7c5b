/*
 * Python objects as a cache's key. Objects that are not equal never have the same bytes.
 *
 *     | [TOKENS, their count, the tokens] | item ... | zeros, up to 8 bytes |
 *
 * An item is a tag and what that calls for. None, numbers, strings, bytes and tuples are written
 * out. Any other object is a tag alone, and has the next token.
 */
#ifndef PYTHON_CORE_KEYS_H
#define PYTHON_CORE_KEYS_H

#include "tokens.h"

struct key_rules {
    bool is_typed;         /* Equal objects of different types have different keys. */
    bool is_for_arguments; /* No key is read back, so an object need not be kept alive for it. */
};

struct run_of_bytes {
    char *data;
    size_t size, capacity;
    char first[96];
};

/* It points into itself, and so stays where it is. */
struct key {
    struct run_of_bytes bytes, tokens;
    struct key_rules rules;
    struct tokens *table;
    PyObject *canonical;
    bool may_add;   /* Tokens. */
    bool is_absent; /* It would have needed a new token, so no entry has it. */
};

static inline void key_begin(struct key *key, struct key_rules rules, struct tokens *table,
                             PyObject *canonical, bool may_add)
{
    key->bytes.data = key->bytes.first;
    key->tokens.data = key->tokens.first;
    key->bytes.size = key->tokens.size = 0;
    key->bytes.capacity = key->tokens.capacity = sizeof key->bytes.first;
    key->rules = rules;
    key->table = table;
    key->canonical = canonical;
    key->may_add = may_add;
    key->is_absent = false;
}

/* After key_begin, whatever else has failed. */
static inline void key_end(const struct key *key)
{
    if (key->bytes.data != key->bytes.first)
        PyMem_Free(key->bytes.data);
    if (key->tokens.data != key->tokens.first)
        PyMem_Free(key->tokens.data);
}

/* Each of these fills in `bytes`. Its tokens are good until Python code next runs. */
int key_of_object(struct key *key, PyObject *object);
int key_of_call(struct key *key, PyObject *const *arguments, size_t positional, PyObject *names);

/* The object that key_of_object was given, or its equal. NULL with no exception: a token is gone.
 */
PyObject *key_to_object(const char *bytes, size_t size, const struct tokens *table);

/*
 * Adds a key's tokens to the set and returns 1; or 0 if one has been collected, or `is_weak` and is
 * a dead weak reference. It runs no Python code.
 */
int key_mark(const char *bytes, size_t size, const struct tokens *table, bool is_weak,
             PyObject *marked);

#endif
