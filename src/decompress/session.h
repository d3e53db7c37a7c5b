/*
 * One stream, from its first call to its end. A one-shot function is a stream of one call.
 *
 *     FRESH -> REPLAYING -> RECORDING -> ASIDE      (any of the middle two may be left out)
 *
 * While it replays, the real decoder is behind: it has seen none of the calls. At the first call
 * that the transcript does not answer, another may do so that began alike. If none does, the
 * decoder catches up, and takes over. One thread at a time uses a session. Each function keeps
 * errno.
 */
#ifndef DECOMPRESS_SESSION_H
#define DECOMPRESS_SESSION_H

#include "decompress/admission.h"
#include "decompress/codec.h"
#include "decompress/scratch.h"

enum session_state {
    SESSION_ASIDE,
    SESSION_FRESH,
    SESSION_REPLAYING,
    SESSION_RECORDING
};

struct session {
    enum session_state state;
    bool is_one_shot;
    uint8_t hops; /* From one transcript to another. */
    struct origin origin;
    uint64_t key;
    size_t position;      /* The size of the steps so far. */
    size_t held;          /* See admission_hold. */
    uint64_t nanoseconds; /* What the steps so far took, replayed or real. */

    purgeable_ref ref; /* While it replays. */
    const struct answer *last_answer;

    struct scratch recording; /* While it records. */
    uint32_t steps;
    struct grant grant;
};

static inline struct session session_begin(const struct copy *copy, int64_t parameter)
{
    return (struct session){.state = SESSION_FRESH, .origin = {copy->serial, parameter}};
}

/* Answers the call from the cache, or else makes it. */
struct answer session_call(struct session *session, const struct decoder *decoder,
                           const struct call *call);

/* The last answer, if the stream has been replayed to its end; or NULL. */
const struct answer *session_ending(const struct session *session);

/* Brings the decoder up to date, and leaves the rest of the stream to it. */
void session_step_aside(struct session *session, const struct decoder *decoder);

/* The decoder's state is no longer wanted. Only an orderly end stores, or counts a hit. */
void session_end(struct session *session, bool is_orderly);

/* Whether to bring a one-shot call here at all. */
bool session_may_help(const struct copy *copy, const struct call *call);

/* A whole stream. With a `prelude`, such as a dictionary, that comes first, and cannot fail. */
struct answer session_once(const struct decoder *decoder, const struct call *prelude,
                           const struct call *call);

/* Whether this thread is in a one-shot function, whose inner calls are not to be stored again. */
bool session_is_nested(void);

#endif
