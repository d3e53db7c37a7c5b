/*
 * What we know of the codecs' contexts, by their addresses. The table has a fixed size and no lock.
 * When part of it is full, a context that is idle loses its place, and is no longer served. One
 * whose decoder is behind never does.
 */
#ifndef DECOMPRESS_CONTEXTS_H
#define DECOMPRESS_CONTEXTS_H

#include "decompress/session.h"

struct context {
    const struct copy *copy;
    struct session session;
};

/* Gives a new context a place, and has it taken; or NULL. It must have been forgotten first. */
struct context *context_add(const void *address);

/* NULL if it is unknown, or is taken: a codec may call its own functions through their wrappers. */
struct context *context_take(const void *address);

/* Each of these gives up a context that has been taken. */
void context_put_back(struct context *context);
void context_remove(struct context *context);

/* For a context that has gone, perhaps long ago and without notice. */
void context_forget(const void *address);

/* Taken or not. */
bool context_is_behind(const void *address);

#endif
