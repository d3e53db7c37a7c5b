/* What expiry, batched gets and iteration cost. Keys have 16 bytes, and values 100. */
#include <stdlib.h>

#include "bench/bench.h"
#include "bench/workload.h"

#define ENTRIES 1000000
#define REQUESTS (1U << 20)
#define ROUNDS 15
#define BATCH 16
#define HOUR (3600 * SECOND)

/* With one size for all, it is luck whether a hit's bytes lie in one cache line, or often in two.
 */
static bool sizes_vary;

static void put_number(purgeable_cache *cache, uint64_t number, uint64_t lifetime)
{
    static const char value[136] = {1};
    const struct key key = key_of(number);
    const size_t size = sizes_vary ? 64 + key.words[0] % 73 : 100;
    REQUIRE(purgeable_cache_put_for(cache, &key, sizeof key, value, size, 1, lifetime) == 0);
}

/* Lifetimes go from `least` to `least + spread`. */
static purgeable_cache *filled(size_t entries, uint64_t least, uint64_t spread)
{
    purgeable_cache *const cache = purgeable_cache_create("calls");
    for (uint64_t number = 0, random = 1; number < entries; number++)
        put_number(cache, number, least + random_below(&random, spread + 1));
    return cache;
}

static struct requests uniform_requests(size_t keys)
{
    const struct requests requests = {malloc(REQUESTS * sizeof(uint32_t)), REQUESTS};
    REQUIRE(requests.numbers);
    for (uint64_t i = 0, random = 1; i < requests.count; i++)
        requests.numbers[i] = (uint32_t)random_below(&random, keys);
    return requests;
}

/* This and the next return the nanoseconds for a hit, which reads the value's first byte. */
static double get_singly(purgeable_cache *cache, struct requests requests)
{
    const uint64_t start = clock_now();
    for (size_t i = 0; i < requests.count; i++) {
        const struct key key = key_of(requests.numbers[i]);
        purgeable_ref ref;
        REQUIRE(purgeable_cache_get(cache, &key, sizeof key, &ref) && *(const char *)ref.data);
        purgeable_cache_release(&ref);
    }
    return (double)(clock_now() - start) / (double)requests.count;
}

static double get_in_batches(purgeable_cache *cache, struct requests requests)
{
    struct key keys[BATCH];
    const void *pointers[BATCH];
    size_t sizes[BATCH];
    purgeable_ref refs[BATCH];
    const uint64_t start = clock_now();
    for (size_t first = 0; first < requests.count; first += BATCH) {
        for (size_t i = 0; i < BATCH; i++) {
            keys[i] = key_of(requests.numbers[first + i]);
            pointers[i] = &keys[i];
            sizes[i] = sizeof keys[i];
        }
        REQUIRE(purgeable_cache_get_many(cache, BATCH, pointers, sizes, refs) == BATCH);
        for (size_t i = 0; i < BATCH; i++) {
            REQUIRE(*(const char *)refs[i].data);
            purgeable_cache_release(&refs[i]);
        }
    }
    return (double)(clock_now() - start) / (double)requests.count;
}

struct contender {
    double (*run)(purgeable_cache *cache, struct requests requests);
    purgeable_cache *cache;
};

struct comparison {
    double first, second, ratio; /* Medians, over rounds in which the two take turns. */
};

static struct comparison compare(struct contender first, struct contender second,
                                 struct requests requests)
{
    double firsts[ROUNDS], seconds[ROUNDS], ratios[ROUNDS];
    for (size_t round = 0; round < ROUNDS; round++) {
        firsts[round] = first.run(first.cache, requests);
        seconds[round] = second.run(second.cache, requests);
        ratios[round] = firsts[round] / seconds[round];
    }
    free(requests.numbers);
    return (struct comparison){median(firsts, ROUNDS), median(seconds, ROUNDS),
                               median(ratios, ROUNDS)};
}

static void compare_hits(void *varies)
{
    sizes_vary = *(const bool *)varies;
    const struct contender with = {get_singly, purgeable_cache_create("with")};
    const struct contender without = {get_singly, purgeable_cache_create("without")};
    /* Of two equal caches, the one that is filled first is up to a tenth slower. */
    for (uint64_t number = 0; number < ENTRIES; number++) {
        put_number(with.cache, number, HOUR);
        put_number(without.cache, number, 0);
    }
    struct comparison times = compare(with, without, zipf_requests(REQUESTS, ENTRIES, 0.99, 1));
    row(sizes_vary ? "The same, Zipf 0.99, values of 64 to 136 B"
                   : "A hit with expiry against one without, 1M entries, Zipf 0.99",
        "≤ 1.15× the time", times.ratio <= 1.15, "%.2f× (%.0f ns, %.0f ns)", times.ratio,
        times.first, times.second);
    if (sizes_vary)
        return;
    times = compare(with, without, uniform_requests(1000));
    row("The same, 1,000 hot keys", NULL, true, "%.2f× (%.0f ns, %.0f ns)", times.ratio,
        times.first, times.second);
}

static void expiring_hit(void)
{
    in_child(compare_hits, &(bool){false}, sizeof(bool));
    in_child(compare_hits, &(bool){true}, sizeof(bool));
}

static void batches(void)
{
    purgeable_cache *const cache = filled(ENTRIES, 0, 0);
    for (int skewed = 0; skewed < 2; skewed++) {
        const struct comparison times = compare(
            (struct contender){get_singly, cache}, (struct contender){get_in_batches, cache},
            skewed ? zipf_requests(REQUESTS, ENTRIES, 0.99, 1) : uniform_requests(ENTRIES));
        row(skewed ? "The same, Zipf 0.99"
                   : "`get_many` in batches of 16 against single gets, 1M entries, uniform",
            "≥ 2× as fast", times.ratio >= 2, "%.2f× (%.0f ns, %.0f ns)", times.ratio, times.second,
            times.first);
    }
}

static void expiring_bytes(void)
{
    const uint64_t with = cache_statistic(filled(ENTRIES, HOUR, 0), "memory_bytes");
    const uint64_t without = cache_statistic(filled(ENTRIES, 0, 0), "memory_bytes");
    row("What a lifetime adds to an entry", NULL, true, "%.1f B",
        (double)(with - without) / ENTRIES);
}

static void return_of_memory(void)
{
    const uint64_t before = rss_bytes(), lifetime = 2 * SECOND;
    (void)filled(ENTRIES, lifetime, 0);
    const uint64_t last_deadline = clock_now() + lifetime, full = rss_bytes() - before;
    REQUIRE(EVENTUALLY(rss_bytes() < before + full / 20));
    const double seconds = (double)saturating_sub(clock_now(), last_deadline) / SECOND;
    row("From the last deadline of 1M entries until 95% of their memory has left RSS", "≤ 2 s",
        seconds <= 2, "%.2f s", seconds);
}

static void expiring_thread(void)
{
    purgeable_cache *const cache = filled(ENTRIES, SECOND, 59 * SECOND);
    const uint64_t start = clock_now(), used = clock_read(CLOCK_PROCESS_CPUTIME_ID);
    while (purgeable_cache_count(cache) > 0)
        sleep_for(SECOND);
    row("The library's thread, while 1M entries with lifetimes of 1 to 60 s expire", NULL, true,
        "%.1f%% of a core",
        100 * (double)(clock_read(CLOCK_PROCESS_CPUTIME_ID) - used) /
            (double)(clock_now() - start));
}

static bool count_first_byte(const void *key, size_t key_size, const void *value, size_t size,
                             void *count)
{
    *(size_t *)count += *(const unsigned char *)value;
    return key && key_size > 0 && size > 0;
}

static void each(void)
{
    purgeable_cache *const cache = filled(ENTRIES, 0, 0);
    double times[5];
    for (size_t round = 0; round < COUNT_OF(times); round++) {
        size_t count = 0;
        const uint64_t start = clock_now();
        REQUIRE(purgeable_cache_each(cache, count_first_byte, &count) == 0 && count == ENTRIES);
        times[round] = (double)(clock_now() - start) / ENTRIES;
    }
    row("`each`, 1M entries", NULL, true, "%.0f ns an entry", median(times, COUNT_OF(times)));
}

int main(int argc, char **argv)
{
    static const struct benchmark benchmarks[] = {{"expiring_hit", expiring_hit},
                                                  {"expiring_bytes", expiring_bytes},
                                                  {"return_of_memory", return_of_memory},
                                                  {"expiring_thread", expiring_thread},
                                                  {"batches", batches},
                                                  {"each", each}};
    return run_benchmarks(benchmarks, COUNT_OF(benchmarks), argc, argv);
}
