/* A program that links jemalloc, and has options of its own for it. */
#include <jemalloc/jemalloc.h>
#include <link.h>

#include "heap/mallctl.h"
#include "scenario.h"

const char *malloc_conf = "dirty_decay_ms:4321";

static int count_jemalloc(struct dl_phdr_info *info, size_t size, void *count)
{
    (void)size;
    *(int *)count += strstr(info->dlpi_name, "libjemalloc") != NULL;
    return 0;
}

SCENARIO(one_jemalloc_serves_both)
{
    int copies = 0;
    dl_iterate_phdr(count_jemalloc, &copies);
    REQUIRE(copies == 1);

    void *const block = malloc(MIB);
    REQUIRE(block && sallocx(block, 0) == MIB);
    dallocx(block, 0);
    free(mallocx(100, 0));

    ssize_t decay;
    REQUIRE(mallctl_read("arena.0.dirty_decay_ms", &decay, sizeof decay) && decay == 4321);
}
