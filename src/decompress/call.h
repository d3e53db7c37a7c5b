/* One call of a decoder, in terms that fit every codec. These structs have no padding. */
#ifndef DECOMPRESS_CALL_H
#define DECOMPRESS_CALL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* With the input and the earlier calls, this decides the answer. */
struct question {
    uint64_t input_size, output_size;
    uint32_t function; /* Its place in the codec's list. */
    int32_t mode;      /* These two are the adapter's. */
    uint64_t detail;
};

struct call {
    struct question question;
    const uint8_t *input;
    uint8_t *output;
};

enum outcome {
    OUTCOME_MORE, /* The stream may go on. */
    OUTCOME_END,
    OUTCOME_FAILED /* This is never stored. */
};

struct answer {
    /* No input past `consumed` has had a part in the answer, and no output past `produced` is. */
    uint64_t consumed, produced;
    int64_t result; /* What the function returned. */
    uint32_t outcome;
    uint32_t details[3]; /* The adapter's. */
};

/* Makes the call for real. */
struct decoder {
    struct answer (*run)(const struct decoder *decoder, const struct call *call);
    const struct copy *copy;
    void *context;
};

#endif
