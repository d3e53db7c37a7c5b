#include "decompress/session.h"

#include <errno.h>
#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "control/decompress.h"
#include "os/clock.h"
#include "os/sync.h"

/* A caller may offer far more input than the stream has, so a key takes only the start. */
#define KEY_BYTES 512
#define MOST_HOPS 16
#define LEAST_OUTPUT KIB
/* About what a reading of the clock adds to the time between two. */
#define CLOCK_TIME 30
#define FEW_STEPS 256
#define LEAST_STEP 24
/* Reading the thread's own clock is a system call, which only such a step is worth. */
#define LARGE_STEP (16 * KIB)

static THREAD_LOCAL bool is_in_one_shot;

static const struct transcript *transcript_of(const struct session *session)
{
    return session->ref.data;
}

static uint64_t key_for(uint64_t seed, const struct call *call, uint64_t input_bytes)
{
    seed = XXH3_64bits_withSeed(&call->question, sizeof call->question, seed);
    const size_t size = min_u64(call->question.input_size, input_bytes);
    return size > 0 ? XXH3_64bits(call->input, size) ^ seed : seed;
}

/* Decoding in place changes the input, so there is nothing to record afterwards. */
static bool overlaps(const struct call *call, uint64_t input_size, uint64_t output_size)
{
    const uintptr_t input = (uintptr_t)call->input, output = (uintptr_t)call->output;
    return input_size > 0 && output_size > 0 &&
           (output - input < input_size || input - output < output_size);
}

static bool hold(struct session *session, size_t bytes)
{
    if (bytes > session->held && !admission_hold(bytes - session->held))
        return false;
    session->held = max_u64(session->held, bytes);
    return true;
}

/* A child that another thread forks meanwhile must not find a ref that has been released. */
static void set_aside(struct session *session)
{
    struct session old = *session;
    session->state = SESSION_ASIDE;
    atomic_signal_fence(memory_order_seq_cst);
    session->ref.data = NULL;
    atomic_signal_fence(memory_order_seq_cst);
    *session = (struct session){.state = SESSION_ASIDE, .origin = old.origin};
    if (old.ref.data)
        purgeable_cache_release(&old.ref);
    scratch_free(&old.recording);
    admission_let_go(old.held);
}

/* Recording */

/* It holds a little more than it needs, so that few steps touch the shared count. */
static bool make_room(struct session *session, size_t size)
{
    return size <= session->grant.limit && hold(session, round_up(size, 16 * KIB)) &&
           scratch_grow(&session->recording, size);
}

/* Replaying such small steps is no faster than decoding them. */
static bool is_too_fine(const struct session *session)
{
    return session->steps > FEW_STEPS &&
           session->position / session->steps < sizeof(struct step) + LEAST_STEP;
}

static void give_up(struct session *session, uint64_t bytes)
{
    admission_note_waste(session->key, bytes, session->grant);
    set_aside(session);
}

static void finish_recording(struct session *session, const struct call *call,
                             const struct answer *answer)
{
    const struct draft draft = {
        session->origin, session->nanoseconds, session->recording.bytes, session->position, call,
        answer};
    admission_offer(session->key, &draft, session->grant);
    set_aside(session);
}

static void record(struct session *session, const struct call *call, const struct answer *answer)
{
    const size_t size = session->position + step_size(answer);
    if (answer->outcome == OUTCOME_FAILED || size > session->grant.limit || is_too_fine(session) ||
        overlaps(call, answer->consumed, call->question.output_size) ||
        (answer->outcome == OUTCOME_MORE && !make_room(session, size))) {
        give_up(session, session->position);
    } else if (answer->outcome == OUTCOME_END) {
        finish_recording(session, call, answer);
    } else {
        session->steps++;
        step_write(session->recording.bytes + session->position, call, answer);
        session->position = size;
    }
}

/* The steps that have been replayed are the start of the recording. */
static void take_over(struct session *session, const struct decoder *decoder, uint64_t key,
                      struct grant grant)
{
    struct session next = {.state = SESSION_RECORDING,
                           .origin = session->origin,
                           .key = key,
                           .position = session->position,
                           .grant = grant};
    if (grant.limit == 0 || (next.position > 0 && !make_room(&next, next.position))) {
        set_aside(&next);
    } else if (next.position > 0) {
        memcpy(next.recording.bytes, transcript_of(session)->steps, next.position);
        next.nanoseconds = transcript_time_before(transcript_of(session), next.position);
    }
    session_step_aside(session, decoder);
    *session = next;
}

/* Replaying */

static bool begins_alike(const struct session *session, const struct transcript *other)
{
    return memcmp(&other->origin, &session->origin, sizeof other->origin) == 0 &&
           other->size >= session->position &&
           (session->position == 0 ||
            memcmp(other->steps, transcript_of(session)->steps, session->position) == 0);
}

/* Streams that begin alike have one key. The others are found from where they part with the first.
 */
static uint64_t next_key(const struct session *session, const struct call *call)
{
    if (session->state == SESSION_FRESH)
        return key_for(XXH3_64bits(&session->origin, sizeof session->origin), call, KEY_BYTES);
    const struct step *const step = transcript_step(transcript_of(session), session->position);
    return key_for(session->key + session->position + 1, call,
                   (step ? step_common_input(step, call, KEY_BYTES / 2) : 0) + KEY_BYTES);
}

/* Returns the step that answers the call, or else has the decoder take over. */
static const struct step *find_step(struct session *session, const struct decoder *decoder,
                                    const struct call *call)
{
    for (;; session->hops++) {
        const struct step *const step =
            session->state == SESSION_REPLAYING
                ? transcript_step(transcript_of(session), session->position)
                : NULL;
        if (step && step_answers(step, call))
            return step;
        const uint64_t key = next_key(session, call);
        purgeable_ref ref = {0};
        if (session->hops < MOST_HOPS && !store_get(key, &ref)) {
            take_over(session, decoder, key, admission_note_miss(key));
            return NULL;
        }
        const bool is_usable = ref.data && begins_alike(session, ref.data);
        purgeable_cache_release(is_usable ? &session->ref : &ref);
        if (!is_usable) {
            session_step_aside(session, decoder);
            return NULL;
        }
        session->state = SESSION_REPLAYING;
        session->key = key;
        session->ref = ref;
        session->last_answer = NULL;
    }
}

static const struct step *replay(struct session *session, const struct decoder *decoder,
                                 const struct call *call)
{
    const uint64_t start = store_exists() ? clock_now() : 0;
    const struct step *const step = find_step(session, decoder, call);
    if (!step)
        return NULL;
    if (overlaps(call, step->answer.consumed, step->answer.produced) ||
        (!session->is_one_shot && !hold(session, session->ref.size))) {
        session_step_aside(session, decoder);
        return NULL;
    }
    step_give_output(step, call);
    session->last_answer = &step->answer;
    session->position += step_size(&step->answer);
    session->nanoseconds += start ? clock_now() - start : 0;
    return step;
}

struct answer session_call(struct session *session, const struct decoder *decoder,
                           const struct call *call)
{
    if (session->state == SESSION_FRESH || session->state == SESSION_REPLAYING) {
        const int saved = errno;
        const struct step *const step = replay(session, decoder, call);
        errno = saved;
        if (step)
            return step->answer;
    }
    if (session->state == SESSION_ASIDE)
        return decoder->run(decoder, call);
    const clockid_t clock = call->question.output_size >= LARGE_STEP && store_exists()
                                ? CLOCK_THREAD_CPUTIME_ID
                                : CLOCK_MONOTONIC;
    const uint64_t start = clock_read(clock);
    const struct answer answer = decoder->run(decoder, call);
    const int saved = errno;
    session->nanoseconds += saturating_sub(clock_read(clock) - start, CLOCK_TIME);
    record(session, call, &answer);
    errno = saved;
    return answer;
}

const struct answer *session_ending(const struct session *session)
{
    const struct answer *const last = session->last_answer;
    return last && last->outcome == OUTCOME_END ? last : NULL;
}

void session_step_aside(struct session *session, const struct decoder *decoder)
{
    const int saved = errno;
    if (session->state == SESSION_REPLAYING)
        transcript_catch_up(transcript_of(session), session->position, decoder);
    else if (session->state == SESSION_RECORDING)
        give_up(session, session->position);
    set_aside(session);
    errno = saved;
}

void session_end(struct session *session, bool is_orderly)
{
    const int saved = errno;
    if (is_orderly && session->state == SESSION_RECORDING) {
        finish_recording(session, NULL, NULL);
    } else if (is_orderly && session->state == SESSION_REPLAYING) {
        const uint64_t time = transcript_time_before(transcript_of(session), session->position);
        purgeable_shim_count_saving(saturating_sub(time, session->nanoseconds));
        admission_note_hit(session->position);
    }
    set_aside(session);
    errno = saved;
}

/* One-shot functions */

bool session_is_nested(void)
{
    return is_in_one_shot;
}

bool session_may_help(const struct copy *copy, const struct call *call)
{
    return call->input && call->output && call->question.output_size >= LEAST_OUTPUT &&
           !is_in_one_shot && atomic_load(&copy->is_bound);
}

static void end_one_shot(struct session *session)
{
    session_end(session, session->state == SESSION_REPLAYING);
    is_in_one_shot = false;
}

struct answer session_once(const struct decoder *decoder, const struct call *prelude,
                           const struct call *call)
{
    __attribute__((cleanup(end_one_shot))) struct session session = session_begin(decoder->copy, 0);
    session.is_one_shot = is_in_one_shot = true;
    if (prelude)
        (void)session_call(&session, decoder, prelude);
    return session_call(&session, decoder, call);
}
