#include "decompress/transcript.h"

#include <string.h>

#include "decompress/scratch.h"

#define STACK_SCRATCH 1024

/* A codec's caller may pass NULL with a size of 0, which memcpy's may not. */
static uint8_t *append(uint8_t *place, const void *bytes, size_t size)
{
    return size > 0 ? mempcpy(place, bytes, size) : place;
}

void step_write(void *place, const struct call *call, const struct answer *answer)
{
    uint8_t *end = append(place, &(struct step){call->question, *answer}, sizeof(struct step));
    end = append(end, call->input, answer->consumed);
    end = append(end, call->output, answer->produced);
    memset(end, 0, (size_t)((uint8_t *)place + step_size(answer) - end));
}

bool step_answers(const struct step *step, const struct call *call)
{
    return memcmp(&step->question, &call->question, sizeof call->question) == 0 &&
           (step->answer.consumed == 0 ||
            memcmp(step_input(step), call->input, step->answer.consumed) == 0);
}

size_t step_common_input(const struct step *step, const struct call *call, size_t run)
{
    const size_t most = min_u64(step->answer.consumed, call->question.input_size);
    size_t common = 0;
    while (common + run <= most &&
           memcmp(step_input(step) + common, call->input + common, run) == 0)
        common += run;
    return common;
}

void step_give_output(const struct step *step, const struct call *call)
{
    (void)append(call->output, step_input(step) + step->answer.consumed, step->answer.produced);
}

uint64_t transcript_time_before(const struct transcript *transcript, size_t position)
{
    return (uint64_t)((double)transcript->nanoseconds * (double)position /
                      (double)transcript->size);
}

/*
 * The call is offered only what it consumed and produced, which takes a decoder to the same state.
 * If the scratch is smaller than that, the call is split, and zlib then needs its window.
 */
static bool repeat(const struct step *step, const struct decoder *decoder, uint8_t *scratch,
                   size_t scratch_size)
{
    struct call call = {.question = step->question, .input = step_input(step)};
    call.question.input_size = step->answer.consumed;
    call.output = scratch;
    for (uint64_t owed = step->answer.produced;;) {
        call.question.output_size = min_u64(owed, scratch_size);
        const struct answer answer = decoder->run(decoder, &call);
        call.input += answer.consumed;
        call.question.input_size -= answer.consumed;
        owed -= answer.produced;
        if (answer.outcome == OUTCOME_FAILED || owed == 0 || answer.produced == 0)
            return answer.outcome != OUTCOME_FAILED;
    }
}

/* With no memory it uses the stack. If the decoder fails, it says so again at the next call. */
void transcript_catch_up(const struct transcript *transcript, size_t position,
                         const struct decoder *decoder)
{
    uint64_t largest = 0;
    for (size_t at = 0; at < position; at += step_size(&transcript_step(transcript, at)->answer))
        largest = max_u64(largest, transcript_step(transcript, at)->answer.produced);
    uint8_t small[STACK_SCRATCH];
    __attribute__((cleanup(scratch_free))) struct scratch scratch = {0};
    uint8_t *const large =
        largest > sizeof small && scratch_grow(&scratch, largest) ? scratch.bytes : NULL;
    for (size_t at = 0; at < position; at += step_size(&transcript_step(transcript, at)->answer)) {
        if (!repeat(transcript_step(transcript, at), decoder, large ? large : small,
                    large ? largest : sizeof small))
            break;
    }
}
