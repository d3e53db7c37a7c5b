/* Allocation loops for whichever malloc is preloaded. Each prints its times. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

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

static void *allocate_and_wait(void *unused)
{
    memset(malloc(256 * KIB), 1, 256 * KIB);
    pause();
    return unused;
}

/* The percentage of a core that a process with a large heap and 256 sleeping threads uses. */
static double idle(void)
{
    memset(malloc(64 * MIB), 1, 64 * MIB);
    for (int i = 0; i < 256; i++) {
        pthread_t thread;
        if (pthread_create(&thread, NULL, allocate_and_wait, NULL) != 0)
            abort();
    }
    sleep(3);
    const uint64_t start = clock_read(CLOCK_PROCESS_CPUTIME_ID);
    sleep(4);
    return (double)(clock_read(CLOCK_PROCESS_CPUTIME_ID) - start) * 100 / (4 * SECOND);
}

int main(int argc, char **argv)
{
    if (argc == 2 && strcmp(argv[1], "pairs") == 0)
        return printf("%f\n", pairs()) < 0;
    if (argc == 2 && strcmp(argv[1], "churn") == 0) {
        const double cold = churn();
        return printf("%f %f\n", cold, churn()) < 0;
    }
    if (argc == 2 && strcmp(argv[1], "idle") == 0)
        return printf("%f\n", idle()) < 0;
    fprintf(stderr, "usage: loops pairs|churn|idle\n");
    return 2;
}
