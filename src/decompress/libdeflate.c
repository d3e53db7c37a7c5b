/* libdeflate. A decompressor keeps nothing from one call to the next that a caller could see. */
#include "decompress/session.h"

// clang-format off
#define FORMAT(F, n, name)                                                                         \
    F(n, int, name, (void *d, const void *in, size_t size, void *out, size_t room, size_t *made),  \
      (d, in, size, out, room, made))                                                              \
    F(n, int, name##_ex,                                                                           \
      (void *d, const void *in, size_t size, void *out, size_t room, size_t *used, size_t *made),  \
      (d, in, size, out, room, used, made))
#define FUNCTIONS(F, n)                                                                            \
    FORMAT(F, n, libdeflate_deflate_decompress)                                                    \
    FORMAT(F, n, libdeflate_zlib_decompress)                                                       \
    FORMAT(F, n, libdeflate_gzip_decompress)
// clang-format on

CODEC_DECLARE(FUNCTIONS);

#define SUCCESS 0

/* The caller's own. A failure may have written either, and with no `made` the output must fit. */
struct arguments {
    void *decompressor;
    size_t *used, *made;
};

static int call_real(const struct copy *copy, const struct call *call,
                     const struct arguments *arguments)
{
    const struct question *const question = &call->question;
    any_function *const real = copy->real[question->function];
    if (question->function % 2 == INDEX_libdeflate_deflate_decompress)
        return ((libdeflate_deflate_decompress_function *)real)(
            arguments->decompressor, call->input, question->input_size, call->output,
            question->output_size, arguments->made);
    return ((libdeflate_deflate_decompress_ex_function *)real)(
        arguments->decompressor, call->input, question->input_size, call->output,
        question->output_size, arguments->used, arguments->made);
}

/* It always asks how much was consumed, since no more than that need be readable. */
static struct answer run(const struct decoder *decoder, const struct call *call)
{
    struct arguments arguments = *(const struct arguments *)decoder->context;
    struct call extended = *call;
    size_t used;
    extended.question.function |= 1;
    arguments.used = arguments.used ? arguments.used : &used;
    const int result = call_real(decoder->copy, &extended, &arguments);
    if (result != SUCCESS)
        return (struct answer){.result = result, .outcome = OUTCOME_FAILED};
    return (struct answer){.consumed = *arguments.used,
                           .produced =
                               arguments.made ? *arguments.made : call->question.output_size,
                           .outcome = OUTCOME_END};
}

static int decompress(const struct copy *copy, struct call call, struct arguments arguments)
{
    call.question.mode = (arguments.used ? 1 : 0) | (arguments.made ? 2 : 0);
    const bool counts_collide = arguments.used && arguments.used == arguments.made;
    if (counts_collide || !session_may_help(copy, &call))
        return call_real(copy, &call, &arguments);
    const struct answer answer =
        session_once(&(struct decoder){run, copy, &arguments}, NULL, &call);
    if (answer.result == SUCCESS && arguments.used)
        *arguments.used = answer.consumed;
    if (answer.result == SUCCESS && arguments.made)
        *arguments.made = answer.produced;
    return (int)answer.result;
}

#define HANDLERS(name)                                                                             \
    static int on_##name(const struct copy *copy, void *d, const void *in, size_t size, void *out, \
                         size_t room, size_t *made)                                                \
    {                                                                                              \
        return decompress(copy, (struct call){{size, room, .function = INDEX_##name}, in, out},    \
                          (struct arguments){d, NULL, made});                                      \
    }                                                                                              \
    static int on_##name##_ex(const struct copy *copy, void *d, const void *in, size_t size,       \
                              void *out, size_t room, size_t *used, size_t *made)                  \
    {                                                                                              \
        return decompress(copy,                                                                    \
                          (struct call){{size, room, .function = INDEX_##name##_ex}, in, out},     \
                          (struct arguments){d, used, made});                                      \
    }

HANDLERS(libdeflate_deflate_decompress)
HANDLERS(libdeflate_zlib_decompress)
HANDLERS(libdeflate_gzip_decompress)

CODEC_DEFINE(libdeflate_codec, FUNCTIONS, FUNCTION_COUNT, NULL);
