/*
 * The calls that were made on one stream, from its start, with their answers. The same calls on
 * the same bytes get the same answers, so a transcript can stand in for the decoder.
 *
 *     header | step, input consumed, output produced, padding | step ...
 */
#ifndef DECOMPRESS_TRANSCRIPT_H
#define DECOMPRESS_TRANSCRIPT_H

#include "decompress/call.h"
#include "os/numbers.h"

/* Which decoder it was, and how it was set up. */
struct origin {
    uint64_t copy;
    int64_t parameter;
};

struct step {
    struct question question;
    struct answer answer;
};

struct transcript {
    struct origin origin;
    uint64_t nanoseconds; /* What the decoder took for all the steps. */
    uint64_t size;        /* Of `steps`. */
    uint8_t steps[];
};

static inline uint64_t step_size(const struct answer *answer)
{
    return round_up(sizeof(struct step) + answer->consumed + answer->produced, sizeof(uint64_t));
}

/* NULL at the end. */
static inline const struct step *transcript_step(const struct transcript *transcript,
                                                 size_t position)
{
    return position < transcript->size ? (const void *)(transcript->steps + position) : NULL;
}

static inline const uint8_t *step_input(const struct step *step)
{
    return (const uint8_t *)(step + 1);
}

/* Writes step_size bytes. */
void step_write(void *place, const struct call *call, const struct answer *answer);

/* Compares every byte that the step consumed. */
bool step_answers(const struct step *step, const struct call *call);

/* How many of those the call's input begins with, in whole runs of `run` bytes. */
size_t step_common_input(const struct step *step, const struct call *call, size_t run);

void step_give_output(const struct step *step, const struct call *call);

/* The decoder's time for the steps before `position`, in proportion to their size. */
uint64_t transcript_time_before(const struct transcript *transcript, size_t position);

/* Makes the calls before `position` for real, so that the decoder's state is what they left. */
void transcript_catch_up(const struct transcript *transcript, size_t position,
                         const struct decoder *decoder);

#endif
