#include "decompress/trial.h"

#include <stdlib.h>
#include <string.h>

#define TEXTS 12
#define RUNS 10
#define PLAIN_RUNS 4

static struct bytes dictionaries[3]; /* None, and two that differ only near their end. */
static struct material materials[FORMAT_COUNT][TEXTS];

/* Texts of one family begin alike, and so do their compressed forms. */
void trials_prepare(void)
{
    codecs_load();
    dictionaries[1] = make_text(2000, 1, 1, 1900);
    dictionaries[2] = make_text(2000, 1, 2, 1900);
    for (size_t i = 0; i < TEXTS; i++) {
        const size_t size = i < 8 ? 12000 : 1500 * (i - 7) * (i - 7);
        const struct bytes text = make_text(size, 1, i, i % 2 ? 9500 : 1900);
        const struct bytes dictionary = dictionaries[i % 4 == 2];
        for (enum format format = 0; format < FORMAT_COUNT; format++)
            materials[format][i] = (struct material){
                format, pack(format, i == 5 || i == 7 ? 0 : 6, text, dictionary), dictionary, size};
        free(text.data);
    }
}

static void spoil(struct run *run)
{
    struct bytes *const input = &run->material.input;
    if (run_departs(run, 5))
        input->data[random_below(&run->whim, input->size)] ^= 1 << random_below(&run->whim, 8);
    if (run_departs(run, 10))
        input->data[input->size - 1 - random_below(&run->whim, 8)] ^= 1;
    if (run_departs(run, 10))
        input->size = random_below(&run->whim, input->size);
    if (run_departs(run, 8))
        run->material.dictionary = dictionaries[random_below(&run->whim, 3)];
}

void trial_run(uint64_t seed, const uint8_t *damage, size_t damage_size)
{
    uint8_t *const input = malloc(TRIAL_ROOM);
    REQUIRE(input);
    const enum format format = random_below(&seed, FORMAT_COUNT);
    const bool is_stream = format <= FORMAT_GZIP && random_below(&seed, 4) > 0;
    const size_t text = random_below(&seed, TEXTS), trailing = random_below(&seed, 3) * 20;
    /* There are few plans, so that different texts meet the same calls. */
    const uint64_t plan = random_below(&seed, 300);
    for (unsigned number = 0; number < RUNS; number++) {
        struct run run = {.plan = plan, .whim = number < PLAIN_RUNS ? 0 : random_next(&seed)};
        run.material = materials[format][run_departs(&run, 6) ? run.whim % TEXTS : text];
        const size_t size = run.material.input.size;
        memcpy(input, run.material.input.data, size);
        memset(input + size, run_departs(&run, 2), trailing);
        run.material.input = (struct bytes){input, size + trailing};
        for (size_t i = 0; number == PLAIN_RUNS && i + 3 <= damage_size; i += 3)
            input[(damage[i] << 8 | damage[i + 1]) % size] = damage[i + 2];
        spoil(&run);
        (is_stream ? run_stream : run_one_shot)(run);
    }
    free(input);
}
