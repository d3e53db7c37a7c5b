/*
 * The differential test. A trial makes the same calls on the subject and on the reference, and
 * requires all that a caller can see to agree. It repeats them until they are cached, and then
 * departs from them: other bytes, other sizes, other calls.
 */
#ifndef DECOMPRESS_TRIAL_H
#define DECOMPRESS_TRIAL_H

#include "decompress/codecs.h"

#define TRIAL_ROOM (48 * KIB)

/* What a trial decodes. `input` has room for TRIAL_ROOM bytes. */
struct material {
    enum format format;
    struct bytes input, dictionary;
    size_t text_size;
};

/* One run of a trial's calls. Those that `plan` gives are the same in each. */
struct run {
    struct material material;
    uint64_t plan;
    uint64_t whim; /* 0 for a run that keeps to the plan. */
};

void trials_prepare(void);

/* The fuzzer's `damage` is pairs of a place and a byte, and may be empty. */
void trial_run(uint64_t seed, const uint8_t *damage, size_t damage_size);

void run_stream(struct run run);
void run_one_shot(struct run run);

/* Whether the run departs from its plan here, as it does once in so many times. */
static inline bool run_departs(struct run *run, uint64_t odds)
{
    return run->whim != 0 && random_below(&run->whim, odds) == 0;
}

/* A number under `bound`, which is the plan's unless the run departs. */
static inline uint64_t run_choose(struct run *run, uint64_t bound, uint64_t odds)
{
    const uint64_t planned = random_below(&run->plan, bound);
    return run_departs(run, odds) ? random_below(&run->whim, bound) : planned;
}

#endif
