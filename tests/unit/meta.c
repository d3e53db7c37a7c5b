/* The allocator of the library's own records, and where its pages come from. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "heap/jemalloc.h"
#include "heap/meta.h"
#include "unit/harness.h"

TestSuite(meta, .timeout = 120, .init = leave_alone);

static void shuffle_records(size_t index, void *unused)
{
    (void)unused;
    struct {
        char *data;
        size_t size;
    } records[256] = {0};
    uint64_t seed = index;
    for (int round = 0; round < 10000; round++) {
        const size_t slot = random_below(&seed, COUNT_OF(records));
        REQUIRE(pattern_holds(records[slot].data, records[slot].size, slot));
        meta_free(records[slot].data);
        const size_t size = 1 + random_below(&seed, (size_t)2 << random_below(&seed, 17));
        const size_t alignment = (size_t)1 << (round % 8 ? 4 : random_below(&seed, 17));
        char *const data = meta_alloc_aligned(size, alignment);
        REQUIRE(data && (uintptr_t)data % alignment == 0);
        REQUIRE(data[0] == 0 && memcmp(data, data + 1, size - 1) == 0);
        pattern_fill(data, size, slot);
        records[slot].data = data;
        records[slot].size = size;
        if (round % 64 == 0)
            meta_purge();
    }
}

Test(meta, records_are_zeroed_and_aligned_and_survive_purges)
{
    run_threads(3, shuffle_records, NULL);
    cr_assert_null(meta_alloc(SIZE_MAX - 8));
}

Test(meta, a_purge_returns_the_pages_between_survivors)
{
    skip_if_sanitized();
    static void *records[1 << 17];
    for (size_t i = 0; i < COUNT_OF(records); i++)
        memset(records[i] = meta_alloc(200), 1, 200);
    const uint64_t before = rss_bytes();
    for (size_t i = 0; i < COUNT_OF(records); i++) {
        if (i % ((size_t)getpagesize() / 8) != 0)
            meta_free(records[i]);
    }
    meta_purge();
    cr_assert_lt(rss_bytes(), before - 20 * MIB);
}

/* The suite runs once with jemalloc preloaded, and once without. */
Test(meta, pages_come_from_jemalloc_only_where_it_is_the_allocator)
{
    const char *const preloaded = getenv("LD_PRELOAD");
    cr_assert_eq(jemalloc_is_allocator(), preloaded && strstr(preloaded, "jemalloc"));
    cr_assert(purgeable_malloc(64 * MIB));
    size_t allocated = 0;
    if (jemalloc_is_allocator()) {
        cr_assert(mallctl_refresh());
        cr_assert(mallctl_read("stats.allocated", &allocated, sizeof allocated));
        cr_assert_geq(allocated, 64 * MIB);
    }
}
