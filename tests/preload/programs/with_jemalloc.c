/* A program that links jemalloc, and has options of its own for it. */
#include <jemalloc/jemalloc.h>

#include "heap/mallctl.h"
#include "scenario.h"

const char *malloc_conf = "dirty_decay_ms:4321";

SCENARIO(one_jemalloc_serves_both)
{
    void *const block = malloc(MIB);
    REQUIRE(block && sallocx(block, 0) == MIB);
    dallocx(block, 0);
    free(mallocx(100, 0));

    size_t allocated;
    void *const large = malloc(64 * MIB);
    REQUIRE(mallctl_refresh() && mallctl_read("stats.allocated", &allocated, sizeof allocated));
    REQUIRE(allocated >= 64 * MIB && mallinfo2().uordblks >= 64 * MIB);
    free(large);

    ssize_t decay;
    REQUIRE(mallctl_read("arena.0.dirty_decay_ms", &decay, sizeof decay) && decay == 4321);
}
