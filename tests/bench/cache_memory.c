/* What the cache costs in memory, and how it holds a threshold. */
#include <stdio.h>

#include "bench/bench.h"
#include "bench/workload.h"

static void put_numbered(purgeable_cache *cache, uint64_t number, size_t value_size)
{
    static const char value[256] = {1};
    const struct key key = key_of(number);
    REQUIRE(purgeable_cache_put(cache, &key, sizeof key, value, value_size, 1) == 0);
}

static void fill_with(void *context)
{
    const size_t count = *(const size_t *)context;
    purgeable_cache *const cache = purgeable_cache_create("overhead");
    put_numbered(cache, 0, 100);
    const uint64_t before = rss_bytes();
    uint64_t slowest = 0, previous = clock_now();
    for (uint64_t number = 1; number < count; number++) {
        put_numbered(cache, number, 100);
        const uint64_t now = clock_now();
        slowest = max_u64(slowest, now - previous);
        previous = now;
    }
    REQUIRE(purgeable_cache_count(cache) == count);
    const double resident = (double)(rss_bytes() - before) / (double)count;
    const double purgeable = (double)cache_statistic(cache, "memory_bytes") / (double)count;
    const double overhead = resident - 116, fixed = resident - purgeable;

    char what[128];
    snprintf(what, sizeof what, "Resident overhead an entry, %zuM entries", count / 1000000);
    row(what, "≤ 32 B, of which ≤ 16 B not purgeable", overhead <= 32 && fixed <= 16,
        "%.1f B, of which %.1f B", overhead, fixed);
    if (count > 1000000)
        row("The slowest of those puts", "≤ 10 ms", slowest <= 10 * MILLISECOND, "%.1f ms",
            (double)slowest / MILLISECOND);
}

static void overhead(void)
{
    size_t counts[] = {1000000, 10000000};
    for (size_t i = 0; i < COUNT_OF(counts); i++)
        in_child(fill_with, &counts[i], sizeof counts[i]);
}

struct filling {
    size_t size, count;
    bool with_objects;
    double each; /* Resident bytes an entry. */
};

static void fill_by_size(void *context)
{
    struct filling *const filling = context;
    purgeable_cache *const cache = purgeable_cache_create("sizes");
    const purgeable_object_type *const type = purgeable_object_type_create(NULL);
    char *const value = map_touched(filling->size);
    const uint64_t before = rss_bytes();
    for (uint64_t key = 0; key < filling->count; key++)
        REQUIRE((filling->with_objects
                     ? purgeable_cache_put_object(cache, &key, 8, value, filling->size, type, 1)
                     : purgeable_cache_put(cache, &key, 8, value, filling->size, 1)) == 0);
    filling->each = (double)(rss_bytes() - before) / (double)filling->count;
}

static void sizes(void)
{
    struct filling objects = {200, 1000000, true, 0};
    in_child(fill_by_size, &objects, sizeof objects);
    row("An object's entry, with its key of 8 bytes", "≤ 64 B", objects.each <= 64, "%.1f B",
        objects.each);
    double worst = 0;
    size_t worst_size = 0;
    for (size_t size = 1025; size < MIB; size += size / 25) {
        struct filling values = {size, 64 * MIB / size, false, 0};
        in_child(fill_by_size, &values, sizeof values);
        worst_size = values.each / (double)size > worst ? size : worst_size;
        worst = worst_size == size ? values.each / (double)size : worst;
    }
    row("Values of 1 KiB to 1 MiB, in steps of 4%: resident bytes against their size", "≤ 1.15×",
        worst <= 1.15, "%.3f× at worst, for %zu B", worst, worst_size);
}

static void threshold(void)
{
    configure("rss_threshold", "128M");
    purgeable_cache *const cache = purgeable_cache_create("threshold");
    uint64_t fewest = UINT64_MAX;
    for (uint64_t number = 0; number < 5000000; number++) {
        put_numbered(cache, number, 200 - sizeof(struct key));
        if (number > 1000000)
            fewest = min_u64(fewest, purgeable_cache_count(cache));
    }
    const double peak = (double)peak_rss_bytes() / MIB, kept = (double)fewest * 200 / MIB;
    (void)purgeable_reclaim(SIZE_MAX);
    const double after = (double)rss_bytes() / MIB;
    row("1 GB of 200 B entries through a 128 MiB threshold",
        "peak ≤ 142.4 MiB, ≥ 80 MiB kept, ≤ 24 MiB after a full reclaim",
        peak <= 142.4 && kept >= 80 && after <= 24, "peak %.1f MiB, %.1f MiB kept, %.1f MiB after",
        peak, kept, after);
}

int main(int argc, char **argv)
{
    static const struct benchmark benchmarks[] = {
        {"overhead", overhead}, {"sizes", sizes}, {"threshold", threshold}};
    return run_benchmarks(benchmarks, COUNT_OF(benchmarks), argc, argv);
}
