/* What becomes of freed pages. */
#include <dlfcn.h>

#include "scenario.h"

#define SPIKE (48 * MIB)

SCENARIO(reuse_takes_no_faults)
{
    free(touched(SPIKE));
    const uint64_t before = page_faults();
    for (int round = 0; round < 4; round++)
        free(touched(SPIKE));
    REQUIRE(page_faults() - before < 500);
    REQUIRE(rss_bytes() > SPIKE);
}

/* Nothing after the spike calls malloc. */
SCENARIO(freed_pages_go_back)
{
    spike(SPIKE);
    REQUIRE(EVENTUALLY(rss_bytes() < SPIKE / 2));
}

SCENARIO(freed_pages_stay)
{
    spike(SPIKE);
    sleep_for(400 * MILLISECOND);
    REQUIRE(rss_bytes() > SPIKE && lazy_free_bytes() == 0);
}

/* Pages that are reused more often than `offer_after` are never offered. */
SCENARIO(pages_in_regular_use_stay)
{
    const uint64_t end = clock_now() + 1500 * MILLISECOND;
    while (clock_now() < end) {
        char *const buffer = touched(SPIKE / 2);
        spike(SPIKE / 2);
        free(buffer);
        sleep_for(50 * MILLISECOND);
        REQUIRE(lazy_free_bytes() < SPIKE / 4 && rss_bytes() > SPIKE);
    }
}

static uint64_t rss_after_some_work(void)
{
    for (int i = 0; i < 1000; i++)
        free(malloc(i % 2 ? MIB : 256 * KIB));
    return rss_bytes();
}

SCENARIO(freed_pages_go_back_during_other_work)
{
    for (size_t block_size = 256 * KIB; block_size <= 4 * MIB; block_size *= 16) {
        spike_in(SPIKE, block_size);
        REQUIRE(EVENTUALLY(rss_after_some_work() < SPIKE / 2));
    }
}

SCENARIO(freed_pages_are_offered)
{
    char *const live = touched(MIB);
    pattern_fill(live, MIB, 1);
    char *const block = touched(SPIKE);
    const uintptr_t address = (uintptr_t)block;
    free(block);
    REQUIRE(EVENTUALLY(lazy_free_bytes() > SPIKE / 8 * 7));
    REQUIRE(rss_bytes() > SPIKE);
    /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): only the kernel is given the address. */
    REQUIRE(EVENTUALLY(page_out((void *)address, SPIKE) && rss_bytes() < SPIKE / 2));
    REQUIRE(pattern_holds(live, MIB, 1));
    free(live);
}

/* The first offer comes after about a second, and the next would after eight. */
static void reuse_after_an_offer(size_t block_size)
{
    spike_in(SPIKE, block_size);
    REQUIRE(EVENTUALLY(lazy_free_bytes() > SPIKE / 2));
    spike_in(SPIKE, block_size);
    sleep_for(2500 * MILLISECOND);
    REQUIRE(lazy_free_bytes() < SPIKE / 4);
}

SCENARIO(large_blocks_that_were_taken_back_wait)
{
    reuse_after_an_offer(4 * MIB);
}

SCENARIO(small_blocks_that_were_taken_back_wait)
{
    reuse_after_an_offer(256 * KIB);
}

SCENARIO(offered_pages_go_back)
{
    for (size_t block_size = 256 * KIB; block_size <= 4 * MIB; block_size *= 16) {
        spike_in(SPIKE, block_size);
        REQUIRE(EVENTUALLY(lazy_free_bytes() > SPIKE / 4));
        REQUIRE(EVENTUALLY(rss_bytes() < SPIKE / 2));
    }
}

SCENARIO(calloc_clears_kept_and_offered_pages)
{
    for (int offered = 0; offered < 2; offered++) {
        free(touched(SPIKE));
        REQUIRE(!offered || EVENTUALLY(lazy_free_bytes() > SPIKE / 2));
        char *const block = calloc(1, SPIKE);
        REQUIRE(block && block[0] == 0 && memcmp(block, block + 1, SPIKE - 1) == 0);
        free(block);
    }
}

/* The threshold is 64M. Memory that malloc never sees takes the process over it. */
SCENARIO(growth_elsewhere_returns_freed_pages)
{
    spike(SPIKE);
    REQUIRE(rss_bytes() > SPIKE);
    (void)map_touched(32 * MIB);
    REQUIRE(EVENTUALLY(rss_bytes() < 48 * MIB));
}

/* The test reports pressure when it has read the line. */
SCENARIO(pressure_returns_freed_pages)
{
    spike(SPIKE);
    start_reclaimer();
    REQUIRE(rss_bytes() > SPIKE);
    dprintf(STDOUT_FILENO, "ready\n");
    REQUIRE(EVENTUALLY(rss_bytes() < SPIKE / 2));
}

static void *by_malloc(size_t size)
{
    return malloc(size);
}

static void *by_calloc(size_t size)
{
    return calloc(1, size);
}

static void *by_realloc(size_t size)
{
    return realloc(malloc(1), size);
}

static void *by_memalign(size_t size)
{
    return memalign(4096, size);
}

/* The threshold is 64M. The pins keep the holes too small for what comes next, or to be moved. */
SCENARIO(allocation_reclaims_first)
{
    void *(*const ways[])(size_t) = {by_malloc, by_calloc, by_realloc, by_memalign};
    refuse_huge_pages();
    for (size_t way = 0; way < COUNT_OF(ways); way++) {
        void *holes[80], *pins[80];
        for (size_t i = 0; i < COUNT_OF(holes); i++) {
            holes[i] = touched(512 * KIB);
            pins[i] = malloc(512 * KIB);
        }
        for (size_t i = 0; i < COUNT_OF(holes); i++)
            free(holes[i]);
        REQUIRE(rss_bytes() > 40 * MIB);
        void *const block = ways[way](40 * MIB);
        REQUIRE(block && rss_bytes() < 24 * MIB);
        free(block);
        for (size_t i = 0; i < COUNT_OF(pins); i++)
            free(pins[i]);
        malloc_trim(0);
    }
}

/* The threshold is 64M. Each phase has another size, and leaves survivors among its holes. */
SCENARIO(small_allocations_hold_the_threshold)
{
    static char *blocks[4096];
    for (size_t least = 16 * KIB; least <= 1024 * KIB; least *= 8) {
        /* A survivor that shared a page would keep its neighbours too. */
        const size_t size = max_u64(least, heap_page_size());
        const size_t count = 40 * MIB / size;
        for (size_t i = 0; i < count; i++)
            blocks[i] = touched(size);
        for (size_t i = 0; i < count; i++) {
            if (i % 8 != 0)
                free(blocks[i]);
        }
    }
    REQUIRE(peak_rss_bytes() < 68 * MIB);
}

static void *spike_and_stay(void *done)
{
    spike(12 * MIB);
    pthread_barrier_wait(done);
    pause();
    return NULL;
}

/* The threshold is 64M. Each thread leaves freed pages in an arena that the next does not use. */
SCENARIO(small_heap_holds_the_threshold)
{
    static pthread_barrier_t done;
    REQUIRE(pthread_barrier_init(&done, NULL, 2) == 0);
    for (int i = 0; i < 7; i++) {
        pthread_t thread;
        REQUIRE(pthread_create(&thread, NULL, spike_and_stay, &done) == 0);
        pthread_barrier_wait(&done);
    }
    REQUIRE(thread_count() == 8 && peak_rss_bytes() < 64 * MIB);
}

SCENARIO(live_memory_survives)
{
    char *const block = touched(SPIKE);
    pattern_fill(block, SPIKE, 7);
    spike(8 * MIB);
    malloc_trim(0);
    REQUIRE(page_out(block, SPIKE) && pattern_holds(block, SPIKE, 7));
    free(block);
}

SCENARIO(trim)
{
    spike(SPIKE);
    REQUIRE(rss_bytes() > SPIKE);
    REQUIRE(malloc_trim(0) == 1);
    REQUIRE(rss_bytes() < SPIKE / 3);
    REQUIRE(malloc_trim(0) == 0);
}

/* jemalloc skips a purge while another runs. The pages leave the statistics as that one starts. */
SCENARIO(trim_during_decay)
{
    start_reclaimer();
    for (int round = 0; round < 4; round++) {
        free(touched(SPIKE));
        while (mallinfo2().keepcost > SPIKE / 2) {
        }
        malloc_trim(0);
        REQUIRE(rss_bytes() < SPIKE / 3);
    }
}

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

SCENARIO(mallinfo_follows_the_heap)
{
    const struct mallinfo2 before = mallinfo2();
    char *const block = touched(8 * MIB);
    const struct mallinfo2 during = mallinfo2();
    REQUIRE(during.uordblks >= before.uordblks + 8 * MIB && during.uordblks < 10 * MIB);
    REQUIRE(during.arena == during.uordblks + during.fordblks);
    REQUIRE((size_t)mallinfo().uordblks == during.uordblks);
    free(block);
    const struct mallinfo2 after = mallinfo2();
    REQUIRE(after.uordblks < 2 * MIB && after.fordblks >= 8 * MIB && after.keepcost >= 8 * MIB);
    REQUIRE(mallopt(M_ARENA_MAX, 1) == 1 && malloc_info(1, stdout) == -1 && errno == EINVAL);
    REQUIRE(malloc_info(0, stdout) == 0);
    malloc_stats();
}

SCENARIO(print_jemalloc_options)
{
    int (*const control)(const char *, void *, size_t *, void *, size_t) =
        dlsym(RTLD_DEFAULT, "mallctl");
    const char *const numbers[] = {"arena.0.dirty_decay_ms", "arena.0.muzzy_decay_ms",
                                   "opt.oversize_threshold"};
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        ssize_t value;
        REQUIRE(control(numbers[i], &value, &(size_t){sizeof value}, NULL, 0) == 0);
        printf("%zd ", value);
    }
}

/* The kernel may have no huge page to spare, so this asks whether it would use one. */
SCENARIO(print_huge_page_advice)
{
    char *const block = touched(8 * MIB);
    FILE *const maps = fopen("/proc/self/smaps", "re");
    REQUIRE(maps);
    bool inside = false;
    for (char line[512], *rest; fgets(line, sizeof line, maps);) {
        const uintptr_t start = strtoull(line, &rest, 16);
        if (*rest == '-')
            inside = start <= (uintptr_t)block && (uintptr_t)block < strtoull(rest + 1, NULL, 16);
        else if (inside && strncmp(line, "VmFlags:", 8) == 0)
            puts(strstr(line, " hg") ? "huge" : "plain");
    }
    fclose(maps);
    free(block);
}
