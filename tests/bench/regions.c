/* Regions, offers and the reclaimer. Times are medians of rounds that alternate with the peer. */
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "bench/bench.h"

#define ROUNDS 9

/* Nanoseconds for one pass of `body`. */
#define TIME_EACH(count, body)                                                                     \
    __extension__({                                                                                \
        const uint64_t time_start = clock_now();                                                   \
        for (size_t i = 0; i < (count); i++) {                                                     \
            body;                                                                                  \
        }                                                                                          \
        (double)(clock_now() - time_start) / (double)(count);                                      \
    })

static double mebibytes(uint64_t bytes)
{
    return (double)bytes / MIB;
}

/* The other design: tell the kernel at each unlock, and write to each page at each lock. */
static void offer_and_take_back(char *memory, size_t size)
{
    REQUIRE(madvise(memory, size, MADV_FREE) == 0);
    for (size_t offset = 0; offset < size; offset += 4096)
        atomic_fetch_add((_Atomic uint64_t *)(void *)(memory + offset), 2);
}

static void lock_at(size_t size, const char *label)
{
    static _Atomic uint32_t word;
    const size_t count = 4000000, slow_count = 32 * MIB / size;
    purgeable_region *const region = unlocked_region(size, 1);
    void *const data = purgeable_region_data(region);
    char *const plain = map_touched(size);
    double atomics[ROUNDS], handle[ROUNDS], pointer[ROUNDS], kernel[ROUNDS];
    for (size_t round = 0; round < ROUNDS; round++) {
        atomics[round] = TIME_EACH(count, atomic_fetch_add(&word, 1); atomic_fetch_sub(&word, 1));
        handle[round] = TIME_EACH(count, REQUIRE(purgeable_region_lock(region));
                                  purgeable_region_unlock(region));
        pointer[round] = TIME_EACH(count, REQUIRE(purgeable_lock(data)); purgeable_unlock(data));
        kernel[round] = TIME_EACH(slow_count, offer_and_take_back(plain, size));
    }
    const double base = median(atomics, ROUNDS), by_handle = median(handle, ROUNDS),
                 by_pointer = median(pointer, ROUNDS), by_kernel = median(kernel, ROUNDS);
    char what[128];
    snprintf(what, sizeof what, "Lock + unlock of %s, against two atomic additions", label);
    row(what, "≤ 1.5× by handle, ≤ 2× by pointer",
        by_handle <= 1.5 * base && by_pointer <= 2 * base,
        "%.2f× by handle (%.1f ns), %.2f× by pointer (%.1f ns)", by_handle / base, by_handle,
        by_pointer / base, by_pointer);
    snprintf(what, sizeof what, "Lock + unlock of %s, against MADV_FREE at every unlock", label);
    row(what, size == MIB ? "≥ 500×" : NULL, by_kernel >= 500 * by_handle,
        "%.1f ns against %.1f µs", by_handle, by_kernel / 1000);
}

static void locking(void)
{
    lock_at(4 * KIB, "4 KiB");
    lock_at(MIB, "1 MiB");
    lock_at(16 * MIB, "16 MiB");
}

/* They stay locked until all are filled, so that none is offered for having come first. */
static purgeable_region **fill_gibibyte(size_t size)
{
    purgeable_region **const regions = calloc(GIB / size, sizeof(purgeable_region *));
    REQUIRE(regions);
    for (size_t i = 0; i < GIB / size; i++) {
        regions[i] = unlocked_region(size, i);
        REQUIRE(purgeable_region_lock(regions[i]));
    }
    for (size_t i = 0; i < GIB / size; i++)
        purgeable_region_unlock(regions[i]);
    return regions;
}

static void offering(void)
{
    configure("offer_after", "off");
    purgeable_region **const regions = fill_gibibyte(MIB);
    double offer[ROUNDS], take_back[ROUNDS];
    for (size_t round = 0; round < ROUNDS; round++) {
        offer[round] = TIME_EACH(1, REQUIRE(purgeable_offer() == GIB));
        take_back[round] = 1024 * TIME_EACH(1024, REQUIRE(purgeable_region_lock(regions[i]));
                                            purgeable_region_unlock(regions[i]));
    }
    row("Offer, and take-back, of 1 GiB in 1 MiB regions", NULL, true, "%.1f ms, %.1f ms",
        median(offer, ROUNDS) / 1e6, median(take_back, ROUNDS) / 1e6);
    free(regions);
}

struct push {
    size_t size;
    _Atomic uint64_t lowest;
};

static void push_regions(size_t index, void *context)
{
    struct push *const push = context;
    for (uint64_t pushed = 0; pushed < 2 * GIB; pushed += push->size) {
        (void)unlocked_region(push->size, pushed);
        if (index == 0 && pushed > 512 * MIB && pushed % MIB == 0)
            atomic_store(&push->lowest, min_u64(atomic_load(&push->lowest), rss_bytes()));
    }
}

static void hold_threshold(void *size)
{
    const uint64_t threshold = 256 * MIB;
    configure_number("rss_threshold", threshold);
    struct push push = {.size = *(size_t *)size, .lowest = UINT64_MAX};
    run_threads(2, push_regions, &push);
    const uint64_t peak = peak_rss_bytes(), lowest = atomic_load(&push.lowest);
    char what[128];
    snprintf(what, sizeof what, "2 threads push 4 GiB of %zu KiB regions through 256 MiB",
             push.size / KIB);
    row(what, "≤ 276.8 MiB, ≥ 80% in use",
        peak <= threshold + threshold / 20 + 8 * MIB && lowest >= threshold / 5 * 4,
        "peak %.1f MiB, never under %.0f%%", mebibytes(peak), 100.0 * (double)lowest / 256 / MIB);
}

static void threshold(void)
{
    size_t sizes[] = {64 * KIB, 4 * MIB};
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        in_child(hold_threshold, &sizes[i], sizeof sizes[i]);
}

static void reaction(void)
{
    configure("rss_threshold", "256M");
    double worst = 0;
    for (size_t round = 0; round < ROUNDS; round++) {
        while (rss_bytes() < 248 * MIB)
            (void)unlocked_region(MIB, round);
        sleep_for(500 * MILLISECOND + round * 7 * MILLISECOND);
        const uint64_t start = clock_now();
        char *const memory = map_touched(16 * MIB);
        REQUIRE(EVENTUALLY(rss_bytes() <= 256 * MIB));
        const double taken = seconds_since(start) * 1e3;
        worst = taken > worst ? taken : worst;
        munmap(memory, 16 * MIB);
    }
    row("A plain mmap crosses the threshold in an idle process", "≤ 100 ms", worst <= 100,
        "back under in %.0f ms at worst", worst);
}

struct reclaim {
    bool when_offered;
    double ratio;
};

static void time_reclaim(void *context)
{
    struct reclaim *const reclaim = context;
    char *const plain = map_touched(GIB);
    free(fill_gibibyte(64 * KIB));
    REQUIRE(!reclaim->when_offered || EVENTUALLY(statistic("offered_bytes") == GIB));
    const double own = TIME_EACH(1, REQUIRE(purgeable_reclaim(GIB) >= GIB));
    reclaim->ratio = own / TIME_EACH(1, REQUIRE(madvise(plain, GIB, MADV_DONTNEED) == 0));
}

static void reclaim_row(const char *what, bool when_offered)
{
    double ratios[5];
    for (size_t round = 0; round < COUNT_OF(ratios); round++) {
        struct reclaim reclaim = {.when_offered = when_offered};
        in_child(time_reclaim, &reclaim, sizeof reclaim);
        ratios[round] = reclaim.ratio;
    }
    const double ratio = median(ratios, COUNT_OF(ratios));
    row(what, "≤ 2×", ratio <= 2, "%.2f×", ratio);
}

static void reclaiming(void)
{
    reclaim_row("Reclaiming 1 GiB of 64 KiB regions, against one MADV_DONTNEED", false);
    reclaim_row("The same once they have been idle, and are on offer", true);
}

enum {
    CREATE,
    LOCK,
    RECLAIM,
    DESTROY,
    OPERATIONS
};

struct scale {
    size_t count;
    double nanoseconds[OPERATIONS];
    double metadata;
    size_t mappings;
};

static void measure_scale(void *result)
{
    struct scale *const scale = result;
    const size_t count = scale->count;
    void **const pointers = (void **)(void *)map_touched(count * sizeof(void *));
    purgeable_free(purgeable_malloc(1));
    const uint64_t before = rss_bytes();
    scale->nanoseconds[CREATE] = TIME_EACH(count, pointers[i] = purgeable_malloc(4096));
    scale->metadata = (double)(rss_bytes() - before) / (double)count;
    scale->mappings = mapping_count();
    /* Touching a million takes seconds, in which the first would be offered if unlocked. */
    for (size_t i = 0; i < count; i++)
        *(char *)pointers[i] = 1;
    for (size_t i = 0; i < count; i++)
        purgeable_unlock(pointers[i]);
    scale->nanoseconds[LOCK] =
        TIME_EACH(count, REQUIRE(purgeable_lock(pointers[i])); purgeable_unlock(pointers[i]));
    scale->nanoseconds[RECLAIM] = TIME_EACH(1, purgeable_reclaim(count * 2048)) / (double)count;
    scale->nanoseconds[DESTROY] = TIME_EACH(count, purgeable_free(pointers[i]));
}

static void scaling(void)
{
    double samples[OPERATIONS][5], ratios[OPERATIONS], worst = 0;
    struct scale few = {.count = 100000}, many = {.count = 1000000};
    for (size_t round = 0; round < 5; round++) {
        in_child(measure_scale, &few, sizeof few);
        in_child(measure_scale, &many, sizeof many);
        for (size_t operation = 0; operation < OPERATIONS; operation++)
            samples[operation][round] = many.nanoseconds[operation] / few.nanoseconds[operation];
    }
    for (size_t operation = 0; operation < OPERATIONS; operation++) {
        ratios[operation] = median(samples[operation], 5);
        worst = ratios[operation] > worst ? ratios[operation] : worst;
    }
    row("1,000,000 regions of 4 KiB, against 100,000", "≤ 1.5× each", worst <= 1.5,
        "create %.2f×, lock %.2f×, reclaim %.2f×, free %.2f×", ratios[CREATE], ratios[LOCK],
        ratios[RECLAIM], ratios[DESTROY]);
    row("Their metadata, and the process's mappings", "≤ 128 B a region", many.metadata <= 128,
        "%.0f B a region, %zu mappings", many.metadata, many.mappings);
}

static uint64_t processor_time(void)
{
    struct timespec used;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &used);
    return (uint64_t)used.tv_sec * SECOND + (uint64_t)used.tv_nsec;
}

static void idle_under(void *context)
{
    const char *const setting = *(const char **)context;
    configure("rss_threshold", setting);
    for (size_t i = 0; i < 100000; i++)
        (void)unlocked_region(4 * KIB, i);
    sleep_for(4 * SECOND);
    const uint64_t before = processor_time();
    sleep_for(5 * SECOND);
    const double percent = 100.0 * (double)(processor_time() - before) / (5.0 * SECOND);
    char what[128];
    snprintf(what, sizeof what, "An idle process with 100,000 regions, rss_threshold=%s", setting);
    row(what, "< 0.1% of a core", percent < 0.1, "%.3f%%", percent);
}

static void idling(void)
{
    const char *settings[] = {"auto", "256M"};
    for (size_t i = 0; i < COUNT_OF(settings); i++)
        in_child(idle_under, &settings[i], sizeof settings[i]);
}

int main(int argc, char **argv)
{
    static const struct benchmark benchmarks[] = {
        {"lock", locking},       {"offer", offering}, {"threshold", threshold}, {"react", reaction},
        {"reclaim", reclaiming}, {"scale", scaling},  {"idle", idling},
    };
    return run_benchmarks(benchmarks, COUNT_OF(benchmarks), argc, argv);
}
