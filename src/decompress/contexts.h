/*
 * What we know of the codecs' contexts, by their addresses. The table has a fixed size and no lock.
 * When part of it is full, a context that is idle loses its place, and is no longer served. One
 * whose decoder is behind never does.
 */
#ifndef DECOMPRESS_CONTEXTS_H
#define DECOMPRESS_CONTEXTS_H

#include "decompress/session.h"

enum window_state {
    WINDOW_NONE,
    WINDOW_ASKED_FOR, /* The program's allocator has not returned. */
    WINDOW_SETTLED
};

struct context {
    const struct copy *copy;
    struct session session;
    bool is_shared;

    /* zlib's. */
    bool has_largest_window;
    enum window_state window;
    uint64_t birth; /* How many streams had been initialised before it. */
};

/* Gives a new context a place, and has it taken; or NULL. Its birth must have been noted. */
struct context *context_add(const void *address);

/* NULL if it is unknown, or is taken: a codec may call its own functions through their wrappers. */
struct context *context_take(const void *address);

/* False if it is unknown, or its session has stepped aside. It writes nothing. */
bool context_is_served(const void *address);

/*
 * As context_take, for a call that other threads may be making too. If one of them has the decoder
 * catch up, the others wait for that, and so does fork.
 */
struct context *context_take_shared(const void *address);

/* Each of these gives up a context that has been taken. */
void context_put_back(struct context *context);
void context_remove(struct context *context);

/* A new context is at the address, so any that we know there has gone, perhaps long ago. */
void context_note_birth(const void *address);

#endif
