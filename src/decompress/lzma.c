/* liblzma's one-shot call for the .xz format. */
#include "decompress/session.h"

// clang-format off
#define FUNCTIONS(F, n)                                                                            \
    F(n, int, lzma_stream_buffer_decode,                                                           \
      (uint64_t *limit, uint32_t flags, const void *allocator, const uint8_t *in, size_t *in_at,   \
       size_t in_size, uint8_t *out, size_t *out_at, size_t out_size),                             \
      (limit, flags, allocator, in, in_at, in_size, out, out_at, out_size))
// clang-format on

CODEC_DECLARE(FUNCTIONS);

#define SUCCESS 0

struct arguments {
    uint64_t *limit; /* It is written only by a failure. */
    const void *allocator;
};

static struct answer run(const struct decoder *decoder, const struct call *call)
{
    const struct arguments *const arguments = decoder->context;
    size_t consumed = 0, produced = 0;
    const int result = REAL(decoder->copy, lzma_stream_buffer_decode)(
        arguments->limit, (uint32_t)call->question.mode, arguments->allocator, call->input,
        &consumed, call->question.input_size, call->output, &produced, call->question.output_size);
    return (struct answer){
        consumed, produced, result, result == SUCCESS ? OUTCOME_END : OUTCOME_FAILED, {0}};
}

static int on_lzma_stream_buffer_decode(const struct copy *copy, uint64_t *limit, uint32_t flags,
                                        const void *allocator, const uint8_t *in, size_t *in_at,
                                        size_t in_size, uint8_t *out, size_t *out_at,
                                        size_t out_size)
{
    if (limit && in && in_at && *in_at <= in_size && out && out_at && *out_at <= out_size) {
        const struct call call = {{in_size - *in_at, out_size - *out_at,
                                   INDEX_lzma_stream_buffer_decode, (int32_t)flags, *limit},
                                  in + *in_at,
                                  out + *out_at};
        if (session_may_help(copy, &call)) {
            const struct answer answer = session_once(
                &(struct decoder){run, copy, &(struct arguments){limit, allocator}}, NULL, &call);
            *in_at += answer.consumed;
            *out_at += answer.produced;
            return (int)answer.result;
        }
    }
    return REAL(copy, lzma_stream_buffer_decode)(limit, flags, allocator, in, in_at, in_size, out,
                                                 out_at, out_size);
}

CODEC_DEFINE(lzma_codec, FUNCTIONS, 1, NULL);
