/* Allocation loops for whichever malloc is preloaded. Each prints its times. */
#include <pthread.h>
#include <stdatomic.h>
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

#define HANDS 4
#define BATCH 1024

/* A batch of small blocks that one thread has made, for another to free. */
static void **_Atomic mailboxes[HANDS];

static void free_batch(void **batch)
{
    for (size_t i = 0; batch && i < BATCH; i++)
        free(batch[i]);
    free(batch);
}

static void *hand_over(void *own)
{
    uint64_t seed = (uintptr_t)own + 1;
    for (int round = 0; round < 4000; round++) {
        void **const batch = malloc(BATCH * sizeof *batch);
        for (size_t i = 0; i < BATCH; i++)
            *(char *)(batch[i] = malloc(16 + random_below(&seed, 240))) = 1;
        free_batch(atomic_exchange(&mailboxes[random_below(&seed, HANDS)], batch));
    }
    return NULL;
}

#define TABLE_SLOTS (1 << 17)

/* Blocks that outlive the threads that made them. */
static void *_Atomic table[TABLE_SLOTS];

static void *replace_some(void *own)
{
    uint64_t seed = (uintptr_t)own + 1;
    for (int i = 0; i < 50000; i++) {
        const size_t size = 8 + random_below(&seed, random_below(&seed, 100) == 0 ? 8192 : 256);
        free(atomic_exchange(&table[random_below(&seed, TABLE_SLOTS)],
                             memset(malloc(size), 1, size)));
    }
    return NULL;
}

/* Seconds for so many generations of threads. */
static double generations(void *(*work)(void *own), uintptr_t count)
{
    const uint64_t start = clock_now();
    for (uintptr_t generation = 0; generation < count; generation++) {
        pthread_t threads[HANDS];
        for (uintptr_t i = 0; i < HANDS; i++) {
            if (pthread_create(&threads[i], NULL, work, (void *)(generation * HANDS + i)) != 0)
                abort();
        }
        for (size_t i = 0; i < HANDS; i++)
            pthread_join(threads[i], NULL);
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
    if (argc == 2 && strcmp(argv[1], "handover") == 0)
        return printf("%f\n", generations(hand_over, 1)) < 0;
    if (argc == 2 && strcmp(argv[1], "generations") == 0)
        return printf("%f\n", generations(replace_some, 40)) < 0;
    if (argc == 2 && strcmp(argv[1], "idle") == 0)
        return printf("%f\n", idle()) < 0;
    fprintf(stderr, "usage: loops pairs|churn|handover|generations|idle\n");
    return 2;
}
