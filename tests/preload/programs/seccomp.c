/* A program that dies at any system call beyond the few that jemalloc itself makes. */
#include "scenario.h"

/* Gigabytes pass through a heap of a few megabytes. */
SCENARIO(confined_with_a_small_heap)
{
    static void *blocks[256];
    uint64_t seed = 1;
    confine();
    for (int round = 0; round < 400000; round++) {
        void **const slot = &blocks[random_below(&seed, COUNT_OF(blocks))];
        const size_t size = 1 + random_below(&seed, (size_t)1 << random_below(&seed, 18));
        free(*slot);
        *slot = round % 3 ? malloc(size) : realloc(memalign(64, size), 2 * size);
        REQUIRE(*slot);
        if (round % 10000 == 0)
            free(calloc(1, 8 * MIB));
    }
}

SCENARIO(confined_with_a_large_heap)
{
    confine();
    spike(48 * MIB);
}
