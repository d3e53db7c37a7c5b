/*
 * zstd's one-shot calls. A context remembers parameters and a dictionary, which cannot be read
 * back. So only one that we have seen created, and that has been given nothing since, is served.
 */
#include "decompress/contexts.h"

// clang-format off
#define SERVED(F, n)                                                                               \
    F(n, size_t, ZSTD_decompress, (void *to, size_t room, const void *from, size_t size),          \
      (to, room, from, size))                                                                      \
    F(n, size_t, ZSTD_decompressDCtx,                                                              \
      (void *c, void *to, size_t room, const void *from, size_t size), (c, to, room, from, size))  \
    F(n, size_t, ZSTD_decompress_usingDict,                                                        \
      (void *c, void *to, size_t room, const void *from, size_t size, const void *d, size_t length),\
      (c, to, room, from, size, d, length))                                                        \
    F(n, size_t, ZSTD_decompress_usingDDict,                                                       \
      (void *c, void *to, size_t room, const void *from, size_t size, const void *d),              \
      (c, to, room, from, size, d))                                                                \
    F(n, void *, ZSTD_createDCtx, (void), ())                                                      \
    F(n, void *, ZSTD_createDStream, (void), ())

/* After any of these, the context `c` is not as it was created. */
#define CHANGING(F, n)                                                                             \
    F(n, size_t, ZSTD_freeDCtx, (void *c), (c))                                                    \
    F(n, size_t, ZSTD_freeDStream, (void *c), (c))                                                 \
    F(n, size_t, ZSTD_DCtx_loadDictionary, (void *c, const void *d, size_t size), (c, d, size))    \
    F(n, size_t, ZSTD_DCtx_loadDictionary_byReference, (void *c, const void *d, size_t size),      \
      (c, d, size))                                                                                \
    F(n, size_t, ZSTD_DCtx_loadDictionary_advanced,                                                \
      (void *c, const void *d, size_t size, int method, int type), (c, d, size, method, type))     \
    F(n, size_t, ZSTD_DCtx_refDDict, (void *c, const void *d), (c, d))                             \
    F(n, size_t, ZSTD_DCtx_refPrefix, (void *c, const void *d, size_t size), (c, d, size))         \
    F(n, size_t, ZSTD_DCtx_refPrefix_advanced, (void *c, const void *d, size_t size, int type),    \
      (c, d, size, type))                                                                          \
    F(n, size_t, ZSTD_DCtx_setFormat, (void *c, int format), (c, format))                          \
    F(n, size_t, ZSTD_DCtx_setMaxWindowSize, (void *c, size_t size), (c, size))                    \
    F(n, size_t, ZSTD_DCtx_setParameter, (void *c, int name, int value), (c, name, value))         \
    F(n, size_t, ZSTD_initDStream_usingDict, (void *c, const void *d, size_t size), (c, d, size))  \
    F(n, size_t, ZSTD_initDStream_usingDDict, (void *c, const void *d), (c, d))                    \
    F(n, size_t, ZSTD_decompressBegin, (void *c), (c))                                             \
    F(n, size_t, ZSTD_decompressBegin_usingDict, (void *c, const void *d, size_t size),            \
      (c, d, size))                                                                                \
    F(n, size_t, ZSTD_decompressBegin_usingDDict, (void *c, const void *d), (c, d))                \
    F(n, size_t, ZSTD_decompressStream, (void *c, void *out, void *in), (c, out, in))              \
    F(n, size_t, ZSTD_decompressStream_simpleArgs,                                                 \
      (void *c, void *to, size_t room, size_t *made, const void *from, size_t size, size_t *used), \
      (c, to, room, made, from, size, used))

#define FUNCTIONS(F, n)                                                                            \
    SERVED(F, n) CHANGING(F, n) F(n, void, ZSTD_copyDCtx, (void *c, const void *from), (c, from))
// clang-format on

CODEC_DECLARE(FUNCTIONS);

/* The step that stands for a dictionary, so that its bytes are compared too. */
#define DICTIONARY FUNCTION_COUNT

/* Results that stand for errors are the highest few hundred. */
#define LEAST_ERROR ((size_t)-4096)

struct arguments {
    void *context;
    const void *dictionary;
    size_t dictionary_size;
};

static size_t call_real(const struct copy *copy, const struct call *call,
                        const struct arguments *arguments)
{
    const size_t room = call->question.output_size, size = call->question.input_size;
    void *const context = arguments->context;
    switch (call->question.function) {
    case INDEX_ZSTD_decompress:
        return REAL(copy, ZSTD_decompress)(call->output, room, call->input, size);
    case INDEX_ZSTD_decompressDCtx:
        return REAL(copy, ZSTD_decompressDCtx)(context, call->output, room, call->input, size);
    case INDEX_ZSTD_decompress_usingDict:
        return REAL(copy, ZSTD_decompress_usingDict)(context, call->output, room, call->input, size,
                                                     arguments->dictionary,
                                                     arguments->dictionary_size);
    default:
        return REAL(copy, ZSTD_decompress_usingDDict)(context, call->output, room, call->input,
                                                      size, arguments->dictionary);
    }
}

static struct answer run(const struct decoder *decoder, const struct call *call)
{
    const size_t size = call->question.input_size;
    if (call->question.function == DICTIONARY)
        return (struct answer){.consumed = size, .outcome = OUTCOME_MORE};
    const size_t result = call_real(decoder->copy, call, decoder->context);
    if (result >= LEAST_ERROR)
        return (struct answer){.result = (int64_t)result, .outcome = OUTCOME_FAILED};
    return (struct answer){size, result, (int64_t)result, OUTCOME_END, {0}};
}

static size_t decompress(const struct copy *copy, struct call call, struct arguments arguments)
{
    const struct call dictionary = {
        {arguments.dictionary_size, .function = DICTIONARY}, arguments.dictionary, NULL};
    /* The bytes of a digested dictionary are out of reach. */
    const bool is_known = !arguments.dictionary == !arguments.dictionary_size;
    struct context *const context = context_take(arguments.context);
    const bool is_as_created =
        context ? context->copy == copy : call.question.function == INDEX_ZSTD_decompress;
    const size_t result =
        is_known && is_as_created && session_may_help(copy, &call)
            ? (size_t)session_once(&(struct decoder){run, copy, &arguments},
                                   arguments.dictionary ? &dictionary : NULL, &call)
                  .result
            : call_real(copy, &call, &arguments);
    /* It has been taken so that zstd's own calls on it count for nothing. */
    if (context)
        context_put_back(context);
    return result;
}

#define CALL_OF(name) ((struct call){{size, room, .function = INDEX_##name}, from, to})

static size_t on_ZSTD_decompress(const struct copy *copy, void *to, size_t room, const void *from,
                                 size_t size)
{
    return decompress(copy, CALL_OF(ZSTD_decompress), (struct arguments){0});
}

static size_t on_ZSTD_decompressDCtx(const struct copy *copy, void *context, void *to, size_t room,
                                     const void *from, size_t size)
{
    return decompress(copy, CALL_OF(ZSTD_decompressDCtx), (struct arguments){context, NULL, 0});
}

static size_t on_ZSTD_decompress_usingDict(const struct copy *copy, void *context, void *to,
                                           size_t room, const void *from, size_t size,
                                           const void *dictionary, size_t dictionary_size)
{
    return decompress(copy, CALL_OF(ZSTD_decompress_usingDict),
                      (struct arguments){context, dictionary, dictionary_size});
}

static size_t on_ZSTD_decompress_usingDDict(const struct copy *copy, void *context, void *to,
                                            size_t room, const void *from, size_t size,
                                            const void *dictionary)
{
    return decompress(copy, CALL_OF(ZSTD_decompress_usingDDict),
                      (struct arguments){context, dictionary, 0});
}

static void *adopt(const struct copy *copy, void *address)
{
    context_note_birth(address);
    struct context *const context =
        atomic_load(&copy->is_bound) && !session_is_nested() ? context_add(address) : NULL;
    if (context) {
        *context = (struct context){.copy = copy};
        context_put_back(context);
    }
    return address;
}

static void *on_ZSTD_createDCtx(const struct copy *copy)
{
    return adopt(copy, REAL(copy, ZSTD_createDCtx)());
}

static void *on_ZSTD_createDStream(const struct copy *copy)
{
    return adopt(copy, REAL(copy, ZSTD_createDStream)());
}

static void forget(const void *address)
{
    struct context *const context = context_take(address);
    if (context)
        context_remove(context);
}

/* NOLINTBEGIN(bugprone-macro-parentheses): these arguments are parts of declarations. */
#define FORGET_AND_PASS_ON(n, type, name, parameters, arguments)                                   \
    static type on_##name(const struct copy *copy CODEC_REST parameters)                           \
    {                                                                                              \
        forget(c);                                                                                 \
        return REAL(copy, name) arguments;                                                         \
    }
/* NOLINTEND(bugprone-macro-parentheses) */

CHANGING(FORGET_AND_PASS_ON, 0)

static void on_ZSTD_copyDCtx(const struct copy *copy, void *context, const void *from)
{
    forget(context);
    REAL(copy, ZSTD_copyDCtx)(context, from);
}

static const struct stateful stateful = {
    .sonames = (const char *const[]){"libzstd", NULL},
    .touching = (const char *const[]){"ZSTD_DCtx_", "ZSTD_initDStream_", NULL},
    .harmless = (const char *const[]){"ZSTD_DCtx_get", "ZSTD_DCtx_reset", "ZSTD_DCtx_trace", NULL}};

CODEC_DEFINE(zstd_codec, FUNCTIONS, 1, &stateful);
