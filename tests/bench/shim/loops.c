/* Allocation loops for whichever malloc is preloaded. Each prints its times. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "support/support.h"

/* Nanoseconds for a malloc and free of 64 bytes, in the batch that was disturbed least. */
static double pairs(void)
{
    enum {
        BATCHES = 40,
        PAIRS = 500000
    };
    uint64_t best = NEVER;
    for (int batch = 0; batch < BATCHES; batch++) {
        const uint64_t start = clock_now();
        for (int i = 0; i < PAIRS; i++)
            free(malloc(64));
        best = min_u64(best, clock_now() - start);
    }
    return (double)best / PAIRS;
}

/*
 * Seconds to replace one of four buffers, again and again, with a filled one of 1 to 64 MiB. The
 * first call pays for growing the heap, and a second goes on with the same buffers.
 */
static double churn(void)
{
    enum {
        SLOTS = 4,
        ROUNDS = 60
    };
    static char *buffers[SLOTS];
    static uint64_t seed = 1;
    const uint64_t start = clock_now();
    for (int round = 0; round < ROUNDS; round++) {
        const size_t slot = random_below(&seed, SLOTS);
        const size_t size = MIB + random_below(&seed, 63 * MIB);
        free(buffers[slot]);
        buffers[slot] = malloc(size);
        if (!buffers[slot])
            abort();
        memset(buffers[slot], round, size);
    }
    return (double)(clock_now() - start) / SECOND;
}

int main(int argc, char **argv)
{
    if (argc == 2 && strcmp(argv[1], "pairs") == 0)
        return printf("%f\n", pairs()) < 0;
    if (argc == 2 && strcmp(argv[1], "churn") == 0) {
        const double cold = churn();
        return printf("%f %f\n", cold, churn()) < 0;
    }
    fprintf(stderr, "usage: loops pairs|churn\n");
    return 2;
}
