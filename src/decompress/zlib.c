/*
 * zlib, and libraries with its interface. A stream is known by the address of its state. inflate
 * and inflateSetDictionary are steps of a session. Any other call first has the decoder catch up.
 */
#include <limits.h>
#include <zlib.h>

#include "decompress/contexts.h"
#include "os/sync.h"

// clang-format off
#define FUNCTIONS(F, n)                                                                            \
    F(n, int, inflate, (z_stream *s, int flush), (s, flush))                                       \
    F(n, int, inflateInit2_, (z_stream *s, int bits, const char *v, int size), (s, bits, v, size)) \
    F(n, int, inflateEnd, (z_stream *s), (s))                                                      \
    F(n, int, inflateReset, (z_stream *s), (s))                                                    \
    F(n, int, inflateSetDictionary, (z_stream *s, const Bytef *bytes, uInt size), (s, bytes, size))\
    F(n, int, inflateSyncPoint, (z_stream *s), (s))                                                \
    F(n, int, inflateInit_, (z_stream *s, const char *version, int size), (s, version, size))      \
    F(n, int, inflateReset2, (z_stream *s, int bits), (s, bits))                                   \
    F(n, int, inflateResetKeep, (z_stream *s), (s))                                                \
    F(n, int, inflateCopy, (z_stream *to, z_stream *s), (to, s))                                   \
    F(n, int, inflateGetDictionary, (z_stream *s, Bytef *bytes, uInt *size), (s, bytes, size))     \
    F(n, int, inflateGetHeader, (z_stream *s, gz_header *header), (s, header))                     \
    F(n, int, inflatePrime, (z_stream *s, int bits, int value), (s, bits, value))                  \
    F(n, long, inflateMark, (z_stream *s), (s))                                                    \
    F(n, uLong, inflateCodesUsed, (z_stream *s), (s))                                              \
    F(n, int, inflateSync, (z_stream *s), (s))                                                     \
    F(n, int, inflateUndermine, (z_stream *s, int subvert), (s, subvert))                          \
    F(n, int, inflateValidate, (z_stream *s, int check), (s, check))                               \
    F(n, int, uncompress, (Bytef *to, uLong *room, const Bytef *from, uLong size),                 \
      (to, room, from, size))                                                                      \
    F(n, int, uncompress2, (Bytef *to, uLong *room, const Bytef *from, uLong *size),               \
      (to, room, from, size))
// clang-format on

CODEC_DECLARE(FUNCTIONS);

enum detail {
    DETAIL_CHECK,
    DETAIL_DATA_TYPE,
    DETAIL_FLAGS
};

/* inflate leaves some of a stream's fields alone when it returns early. */
enum flag {
    SETS_CHECK = 1,
    SETS_DATA_TYPE = 2,
    ADDS_TO_TOTALS = 4
};

#define UNSET_DATA_TYPE INT_MIN
#define GZIP_MAGIC 0x1f8b
#define ZLIB_HEADER_DIVISOR 31

/* inflateInit's own calls may find a record of an earlier stream that was never ended. */
static THREAD_LOCAL struct {
    const z_stream *stream; /* It stays if the allocator leaves by longjmp. */
    uint64_t births;
} initialising;
static _Atomic uint64_t births;

static enum outcome outcome_of(int result)
{
    if (result == Z_STREAM_END)
        return OUTCOME_END;
    return result >= Z_OK || result == Z_BUF_ERROR ? OUTCOME_MORE : OUTCOME_FAILED;
}

static void restore(z_stream *stream, const z_stream *before)
{
    stream->next_in = before->next_in;
    stream->avail_in = before->avail_in;
    stream->total_in = before->total_in;
    stream->next_out = before->next_out;
    stream->avail_out = before->avail_out;
    stream->total_out = before->total_out;
    stream->adler = before->adler;
    stream->data_type = before->data_type;
}

/* Leaves the stream's fields as they were, but for an error's message: `apply` sets them. */
static struct answer run_inflate(const struct copy *copy, z_stream *stream, const struct call *call)
{
    const z_stream before = *stream;
    stream->next_in = (Bytef *)call->input;
    stream->avail_in = (uInt)call->question.input_size;
    stream->next_out = call->output;
    stream->avail_out = (uInt)call->question.output_size;
    stream->adler = call->question.detail;
    stream->data_type = UNSET_DATA_TYPE;
    const int result = REAL(copy, inflate)(stream, call->question.mode);
    const bool adds = stream->total_in != before.total_in || stream->total_out != before.total_out;
    const struct answer answer = {
        .consumed = call->question.input_size - stream->avail_in,
        .produced = call->question.output_size - stream->avail_out,
        .result = result,
        .outcome = outcome_of(result),
        .details = {(uint32_t)stream->adler, (uint32_t)stream->data_type,
                    (stream->adler != call->question.detail ? SETS_CHECK : 0U) |
                        (stream->data_type != UNSET_DATA_TYPE ? SETS_DATA_TYPE : 0U) |
                        (adds ? ADDS_TO_TOTALS : 0U)}};
    restore(stream, &before);
    return answer;
}

static int apply(z_stream *stream, const struct answer *answer)
{
    const uint32_t flags = answer->details[DETAIL_FLAGS];
    if (answer->consumed > 0)
        stream->next_in += answer->consumed;
    stream->avail_in -= (uInt)answer->consumed;
    stream->next_out += answer->produced;
    stream->avail_out -= (uInt)answer->produced;
    stream->total_in += flags & ADDS_TO_TOTALS ? answer->consumed : 0;
    stream->total_out += flags & ADDS_TO_TOTALS ? answer->produced : 0;
    if (flags & SETS_CHECK)
        stream->adler = answer->details[DETAIL_CHECK];
    if (flags & SETS_DATA_TYPE)
        stream->data_type = (int)answer->details[DETAIL_DATA_TYPE];
    return (int)answer->result;
}

static struct answer run_step(const struct decoder *decoder, const struct call *call)
{
    if (call->question.function == INDEX_inflate)
        return run_inflate(decoder->copy, decoder->context, call);
    const int result = REAL(decoder->copy, inflateSetDictionary)(decoder->context, call->input,
                                                                 (uInt)call->question.input_size);
    return (struct answer){.consumed = call->question.input_size,
                           .result = result,
                           .outcome = result == Z_OK ? OUTCOME_MORE : OUTCOME_FAILED};
}

static void catch_up(struct context *context, z_stream *stream)
{
    session_step_aside(&context->session, &(struct decoder){run_step, context->copy, stream});
}

/* A stream that zlib would refuse is left as it is. */
static const void *state_of(const struct copy *copy, z_stream *stream)
{
    return REAL(copy, inflateSyncPoint)(stream) != Z_STREAM_ERROR ? stream->state : NULL;
}

/* With the size of the window filled in, if a header has chosen it. */
static int window_bits(const struct context *context)
{
    const int bits = (int)context->session.origin.parameter;
    return bits % 16 == 0 && context->has_largest_window ? bits + MAX_WBITS : bits;
}

static void *refuse(void *opaque, uInt count, uInt size)
{
    (void)opaque, (void)count, (void)size;
    return NULL;
}

/*
 * Other threads may be reading the stream's fields, so the decoder works on a copy of them. From
 * 1.2.9 on, zlib accepts only the stream that its state's first member points to. If a fork has cut
 * this short anywhere, the child can do it again.
 */
static void catch_up_out_of_sight(struct context *context, z_stream *stream)
{
    const struct copy *const copy = context->copy;
    z_stream stand_in = *stream;
    z_stream *_Atomic *const owner = (z_stream * _Atomic *)stream->state;
    const bool is_again = atomic_load(&context->read_stream) != NULL;
    if (!is_again)
        context->is_owned = atomic_load(owner) == stream;
    atomic_store(&context->read_stream, stream);
    if (context->window == WINDOW_ASKED_FOR)
        stand_in.zalloc = refuse;
    if (context->is_owned)
        atomic_store(owner, &stand_in);
    z_stream *const used = state_of(copy, &stand_in) ? &stand_in : stream;
    if (is_again && context->session.state == SESSION_REPLAYING)
        (void)(REAL(copy, inflateReset2) ? REAL(copy, inflateReset2)(used, window_bits(context))
                                         : REAL(copy, inflateReset)(used));
    catch_up(context, used);
    if (used->msg != stream->msg)
        stream->msg = used->msg;
    if (context->is_owned)
        atomic_store(owner, stream);
    atomic_store(&context->read_stream, NULL);
}

/* A record from before this is of an earlier stream at the same address. */
static uint64_t earliest_birth(const z_stream *stream)
{
    return stream == initialising.stream ? initialising.births : 0;
}

static void wait_for_reader(z_stream *stream)
{
    struct context *const orphan = stream ? context_await_reader(stream->state) : NULL;
    if (!orphan)
        return;
    if (orphan->birth < earliest_birth(stream)) {
        context_remove(orphan);
        return;
    }
    z_stream *const begun = atomic_load(&orphan->read_stream);
    if (begun || state_of(orphan->copy, stream))
        catch_up_out_of_sight(orphan, begun ? begun : stream);
    context_put_back(orphan);
}

/* For a call that only reads the stream, as several threads may at once. */
static void step_aside_for_reader(const struct copy *copy, z_stream *stream)
{
    struct context *context;
    do {
        wait_for_reader(stream);
        context = context_take_to_read(state_of(copy, stream));
    } while (!context && stream && context_has_reader(stream->state));
    if (!context)
        return;
    if (context->session.state == SESSION_REPLAYING)
        catch_up_out_of_sight(context, stream);
    else
        catch_up(context, stream);
    context_put_back(context);
}

/* NULL if the call is only to be passed on. */
static struct context *take(const struct copy *copy, z_stream *stream)
{
    wait_for_reader(stream);
    struct context *const context = context_take(state_of(copy, stream));
    if (context && context->birth < earliest_birth(stream)) {
        context_put_back(context);
        return NULL;
    }
    if (!context || context->copy == copy)
        return context;
    catch_up(context, stream);
    context_remove(context);
    return NULL;
}

/* For a call whose effect lasts until the stream is reset. */
static void step_aside(const struct copy *copy, z_stream *stream)
{
    struct context *const context = take(copy, stream);
    if (context) {
        catch_up(context, stream);
        context_put_back(context);
    }
}

/* For one whose effect lasts longer. */
static void leave_for_good(const struct copy *copy, z_stream *stream)
{
    struct context *const context = take(copy, stream);
    if (context) {
        catch_up(context, stream);
        context_remove(context);
    }
}

/* What zlib has asked for its window, and what it is to get. */
static THREAD_LOCAL struct {
    uInt count, size;
    void *block;
} window;

static void *hand_over_window(void *opaque, uInt count, uInt size)
{
    (void)opaque;
    window.count = count;
    window.size = size;
    return window.block;
}

/* The decoder has seen nothing, so it can be given a dictionary in raw mode, and be reset again. */
static void offer_window(const struct copy *copy, z_stream *stream, int bits, void *block)
{
    const z_stream before = *stream;
    window.count = 0;
    window.block = block;
    if (REAL(copy, inflateReset2)(stream, bits < 0 ? bits : -(bits % 16)) == Z_OK) {
        stream->zalloc = hand_over_window;
        (void)REAL(copy, inflateSetDictionary)(stream, (const Bytef *)"", 1);
        stream->zalloc = before.zalloc;
    }
    (void)REAL(copy, inflateReset2)(stream, bits);
    restore(stream, &before);
    stream->msg = before.msg;
}

/*
 * zlib would have allocated its window by now, and there may be no memory when it has to catch up.
 * The program's allocator may leave by longjmp, so it is called while everything is in order, and
 * never in a catch-up that other threads wait for.
 */
static void make_window(struct context *context, z_stream *stream)
{
    const struct copy *const copy = context->copy;
    const int bits = window_bits(context);
    if (context->window == WINDOW_SETTLED || bits % 16 == 0 || !REAL(copy, inflateReset2))
        return;
    offer_window(copy, stream, bits, NULL);
    context->window = window.count > 0 ? WINDOW_ASKED_FOR : WINDOW_SETTLED;
    if (window.count == 0)
        return;
    context_put_back(context);
    void *const block = stream->zalloc(stream->opaque, window.count, window.size);
    (void)context_take(stream->state);
    context->window = block ? WINDOW_SETTLED : WINDOW_NONE;
    if (block)
        offer_window(copy, stream, bits, block);
    else
        catch_up(context, stream);
}

/* The call that ends a stream fills the window only if there is no trailer to read. */
static bool needs_window(const struct context *context, const struct call *call,
                         const struct answer *answer)
{
    if (call->question.function == INDEX_inflateSetDictionary)
        return answer->outcome == OUTCOME_MORE;
    const bool ends_raw = answer->outcome == OUTCOME_END && context->session.origin.parameter < 0 &&
                          call->question.mode != Z_FINISH;
    return answer->produced > 0 && (answer->outcome == OUTCOME_MORE || ends_raw);
}

static int step(struct context *context, z_stream *stream, const struct call *call)
{
    const struct answer answer =
        session_call(&context->session, &(struct decoder){run_step, context->copy, stream}, call);
    if (context->session.state == SESSION_REPLAYING && needs_window(context, call, &answer))
        make_window(context, stream);
    context_put_back(context);
    return call->question.function == INDEX_inflate ? apply(stream, &answer) : (int)answer.result;
}

/* Whether this call is sure to settle on the largest window, which is all that make_window knows.
 */
static bool chooses_largest_window(const z_stream *stream, int64_t bits)
{
    if (stream->avail_in < 2)
        return false;
    const unsigned header = (unsigned)stream->next_in[0] << 8 | stream->next_in[1];
    if (header == GZIP_MAGIC)
        return bits == 16 || bits == 32;
    return (bits == 0 || bits == 32) && stream->next_in[0] == ((MAX_WBITS - 8) << 4 | Z_DEFLATED) &&
           header % ZLIB_HEADER_DIVISOR == 0;
}

static int on_inflate(const struct copy *copy, z_stream *stream, int flush)
{
    struct context *const context =
        stream && context_is_served(stream->state) ? take(copy, stream) : NULL;
    if (!context)
        return REAL(copy, inflate)(stream, flush);
    const struct session *const session = &context->session;
    if (!stream->next_out || (!stream->next_in && stream->avail_in > 0) ||
        (session->state == SESSION_FRESH && (stream->total_in > 0 || stream->total_out > 0)))
        catch_up(context, stream);
    if (session->state == SESSION_FRESH && session->origin.parameter % 16 == 0) {
        context->has_largest_window = chooses_largest_window(stream, session->origin.parameter);
        if (!context->has_largest_window)
            catch_up(context, stream);
    }
    /* Callers that flush do call it after the end, and that is not worth decoding it all for. */
    const struct answer *const ending = session_ending(session);
    if (ending) {
        stream->data_type = (int)ending->details[DETAIL_DATA_TYPE];
        context_put_back(context);
        return Z_STREAM_END;
    }
    if (session->state == SESSION_ASIDE) {
        context_put_back(context);
        return REAL(copy, inflate)(stream, flush);
    }
    /* With no wrapping there is no check, and the field holds whatever was there. */
    const uint64_t check = session->origin.parameter < 0 ? 0 : stream->adler;
    return step(context, stream,
                &(struct call){{stream->avail_in, stream->avail_out, INDEX_inflate, flush, check},
                               stream->next_in,
                               stream->next_out});
}

static int on_inflateSetDictionary(const struct copy *copy, z_stream *stream, const Bytef *bytes,
                                   uInt size)
{
    if (!bytes)
        step_aside(copy, stream);
    struct context *const context = bytes ? take(copy, stream) : NULL;
    if (!context)
        return REAL(copy, inflateSetDictionary)(stream, bytes, size);
    return step(
        context, stream,
        &(struct call){{.input_size = size, .function = INDEX_inflateSetDictionary}, bytes, NULL});
}

static void begin_initialising(const z_stream *stream)
{
    initialising.stream = stream;
    initialising.births = atomic_load(&births);
}

static int adopt(const struct copy *copy, const z_stream *stream, int bits, int result)
{
    initialising.stream = NULL;
    if (result != Z_OK)
        return result;
    context_note_birth(stream->state);
    struct context *const context =
        atomic_load(&copy->is_bound) && !session_is_nested() ? context_add(stream->state) : NULL;
    if (context) {
        *context = (struct context){.copy = copy,
                                    .session = session_begin(copy, bits),
                                    .birth = atomic_fetch_add(&births, 1)};
        context_put_back(context);
    }
    return result;
}

static int on_inflateInit_(const struct copy *copy, z_stream *stream, const char *version, int size)
{
    begin_initialising(stream);
    return adopt(copy, stream, MAX_WBITS, REAL(copy, inflateInit_)(stream, version, size));
}

static int on_inflateInit2_(const struct copy *copy, z_stream *stream, int bits,
                            const char *version, int size)
{
    begin_initialising(stream);
    return adopt(copy, stream, bits, REAL(copy, inflateInit2_)(stream, bits, version, size));
}

static int on_inflateEnd(const struct copy *copy, z_stream *stream)
{
    struct context *const context = take(copy, stream);
    if (context) {
        session_end(&context->session, true);
        context_remove(context);
    }
    return REAL(copy, inflateEnd)(stream);
}

/* A reset that fails has changed nothing. */
static int begin_again(struct context *context, int64_t bits, int result)
{
    if (result == Z_OK) {
        session_end(&context->session, true);
        context->session = session_begin(context->copy, bits);
    }
    context_put_back(context);
    return result;
}

static int on_inflateReset(const struct copy *copy, z_stream *stream)
{
    struct context *const context = take(copy, stream);
    if (!context)
        return REAL(copy, inflateReset)(stream);
    const int64_t bits = context->session.origin.parameter;
    if (bits % 16 != 0 || context->session.state == SESSION_FRESH)
        return begin_again(context, bits, REAL(copy, inflateReset)(stream));
    /* The size of the window was left to the first stream's header, and a reset keeps it. */
    if (context->has_largest_window && REAL(copy, inflateReset2))
        return begin_again(context, bits + MAX_WBITS,
                           REAL(copy, inflateReset2)(stream, (int)bits + MAX_WBITS));
    catch_up(context, stream);
    context_remove(context);
    return REAL(copy, inflateReset)(stream);
}

static int on_inflateReset2(const struct copy *copy, z_stream *stream, int bits)
{
    struct context *const context = take(copy, stream);
    const int result = REAL(copy, inflateReset2)(stream, bits);
    if (context && result == Z_OK) {
        context->window = WINDOW_NONE;
        context->has_largest_window = false;
    }
    return context ? begin_again(context, bits, result) : result;
}

static int on_inflateResetKeep(const struct copy *copy, z_stream *stream)
{
    leave_for_good(copy, stream);
    return REAL(copy, inflateResetKeep)(stream);
}

static int on_inflateCopy(const struct copy *copy, z_stream *to, z_stream *stream)
{
    step_aside_for_reader(copy, stream);
    const int result = REAL(copy, inflateCopy)(to, stream);
    if (result == Z_OK)
        context_note_birth(to->state);
    return result;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): these arguments are parts of declarations. */
#define PASS_ON(first, type, name, parameters, arguments)                                          \
    static type on_##name(const struct copy *copy CODEC_REST parameters)                           \
    {                                                                                              \
        first(copy, s);                                                                            \
        return REAL(copy, name) arguments;                                                         \
    }
/* NOLINTEND(bugprone-macro-parentheses) */

// clang-format off
PASS_ON(step_aside_for_reader, int, inflateSyncPoint, (z_stream *s), (s))
PASS_ON(step_aside_for_reader, long, inflateMark, (z_stream *s), (s))
PASS_ON(step_aside_for_reader, uLong, inflateCodesUsed, (z_stream *s), (s))
PASS_ON(step_aside_for_reader, int, inflateGetDictionary, (z_stream *s, Bytef *bytes, uInt *size),
        (s, bytes, size))
PASS_ON(step_aside, int, inflateGetHeader, (z_stream *s, gz_header *header), (s, header))
PASS_ON(step_aside, int, inflatePrime, (z_stream *s, int bits, int value), (s, bits, value))
PASS_ON(leave_for_good, int, inflateSync, (z_stream *s), (s))
PASS_ON(leave_for_good, int, inflateUndermine, (z_stream *s, int subvert), (s, subvert))
PASS_ON(leave_for_good, int, inflateValidate, (z_stream *s, int check), (s, check))
// clang-format on

/* uncompress is uncompress2, but does not say how much it has consumed. */
static struct answer run_uncompress(const struct decoder *decoder, const struct call *call)
{
    uLong size = call->question.input_size, room = call->question.output_size;
    const int result = REAL(decoder->copy, uncompress2)(call->output, &room, call->input, &size);
    return (struct answer){size, room, result, result == Z_OK ? OUTCOME_END : OUTCOME_FAILED, {0}};
}

static int on_uncompress(const struct copy *copy, Bytef *to, uLong *room, const Bytef *from,
                         uLong size)
{
    const struct call call = {{size, room ? *room : 0, .function = INDEX_uncompress}, from, to};
    if (!room || !REAL(copy, uncompress2) || !session_may_help(copy, &call))
        return REAL(copy, uncompress)(to, room, from, size);
    const struct answer answer =
        session_once(&(struct decoder){run_uncompress, copy, NULL}, NULL, &call);
    *room = answer.produced;
    return (int)answer.result;
}

static int on_uncompress2(const struct copy *copy, Bytef *to, uLong *room, const Bytef *from,
                          uLong *size)
{
    const struct call call = {
        {size ? *size : 0, room ? *room : 0, .function = INDEX_uncompress2}, from, to};
    if (!room || !size || !session_may_help(copy, &call))
        return REAL(copy, uncompress2)(to, room, from, size);
    const struct answer answer =
        session_once(&(struct decoder){run_uncompress, copy, NULL}, NULL, &call);
    *size = answer.consumed;
    *room = answer.produced;
    return (int)answer.result;
}

static const struct stateful stateful = {
    .sonames = (const char *const[]){"libz.", "libz-", NULL},
    .touching = (const char *const[]){"inflate", NULL},
    .harmless = (const char *const[]){"inflateBack", "inflate_", NULL}};

CODEC_DEFINE(zlib_codec, FUNCTIONS, INDEX_inflateSyncPoint + 1, &stateful);
