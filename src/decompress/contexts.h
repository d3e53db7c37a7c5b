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

    /* zlib's. */
    bool has_largest_window;
    enum window_state window;
    uint64_t birth;            /* How many streams had been initialised before it. */
    void *_Atomic read_stream; /* The stream, once a reader has begun to change its decoder. */
    bool is_owned;             /* The decoder's state points to that stream. */
};

/* Gives a new context a place, and has it taken; or NULL. Its birth must have been noted. */
struct context *context_add(const void *address);

/* NULL if it is unknown, or is taken: a codec may call its own functions through their wrappers. */
struct context *context_take(const void *address);

/* False if it is unknown, or its session has stepped aside. It writes nothing. */
bool context_is_served(const void *address);

/*
 * As context_take, for a call that only reads, and that other threads may be making too. If the
 * decoder is behind, the context has this thread for its reader until it is given up.
 */
struct context *context_take_to_read(const void *address);

/* Whether another thread is its reader. */
bool context_has_reader(const void *address);

/*
 * Waits until none is, and returns NULL. A fork does not wait for readers, so the reader may have
 * been left in the parent. Then the caller takes its place, and gets the context.
 */
struct context *context_await_reader(const void *address);

/* Each of these gives up a context that has been taken. */
void context_put_back(struct context *context);
void context_remove(struct context *context);

/* A new context is at the address, so any that we know there has gone, perhaps long ago. */
void context_note_birth(const void *address);

#endif
