// How long the cache's calls take at worst, and after a rest.
#include <algorithm>
#include <atomic>
#include <thread>
#include <vector>

#include "bench/bench.h"
#include "bench/caches.hpp"

namespace
{

constexpr size_t rounds = 5;

double microseconds(uint64_t nanoseconds)
{
    return static_cast<double>(nanoseconds) / MICROSECOND;
}

// In microseconds.
struct tails {
    std::array<double, 4> values; // The 99.9th percentile and the worst, of gets and then of puts.
    size_t entries;
};

constexpr size_t crowd = 16;
constexpr size_t calls_each = 400000;
constexpr size_t crowds_keys = 4000000;
constexpr uint64_t room = 64 * MIB;

template <typename Cache> void measure_tails(Cache &cache, const requests &stream, tails &result)
{
    struct job {
        Cache &cache;
        const requests &stream;
        std::vector<uint32_t> times; // Two for each request. 0 is no put.
    } shared{cache, stream, std::vector<uint32_t>(2 * stream.count)};
    if (result.entries == 0)
        configure_number("rss_threshold", rss_bytes() + room);
    for (uint64_t number = 0; number < crowds_keys / 4; number++)
        cache.put(number);
    run_threads(
        crowd,
        [](size_t thread, void *context) {
            job &self = *static_cast<job *>(context);
            for (size_t i = thread * calls_each; i < (thread + 1) * calls_each; i++) {
                const uint64_t start = clock_now();
                const bool hit = self.cache.get(self.stream.numbers[i]);
                const uint64_t middle = clock_now();
                if (!hit)
                    self.cache.put(self.stream.numbers[i]);
                self.times[i] = static_cast<uint32_t>(middle - start);
                self.times[self.stream.count + i] =
                    hit ? 0 : static_cast<uint32_t>(clock_now() - middle);
            }
        },
        &shared);
    for (size_t kind = 0; kind < 2; kind++) {
        uint32_t *const first = shared.times.data() + kind * stream.count;
        uint32_t *const end = std::remove(first, first + stream.count, 0U);
        uint32_t *const high = end - (end - first) / 1000;
        std::nth_element(first, high, end);
        result.values.at(2 * kind) = microseconds(*high);
        result.values.at(2 * kind + 1) = microseconds(*std::max_element(high, end));
    }
}

requests crowds_requests;

// Ours is held by a threshold, and the peer is then given room for as many entries.
void tails_of_one(void *context)
{
    tails &result = *static_cast<tails *>(context);
    if (result.entries > 0) {
        rocks peer = rocks::lru(result.entries);
        measure_tails(peer, crowds_requests, result);
        return;
    }
    ours cache(0);
    const uint64_t before = statistic("reclaims_threshold");
    measure_tails(cache, crowds_requests, result);
    result.entries = purgeable_cache_count(cache.handle());
    REQUIRE(statistic("reclaims_threshold") > before);
}

void tail_latency()
{
    crowds_requests = zipf_requests(crowd * calls_each, crowds_keys, 0.9, 1);
    std::array<std::array<double, rounds>, 4> own{}, peer{};
    for (size_t round = 0; round < rounds; round++) {
        tails result{};
        for (auto *samples : {&own, &peer}) {
            in_child(tails_of_one, &result, sizeof result);
            for (size_t i = 0; i < result.values.size(); i++)
                samples->at(i)[round] = result.values.at(i);
        }
    }
    static const std::array<const char *, 4> labels{
        "16 threads under pressure: 99.9th percentile of gets", "The same: the worst get",
        "The same: 99.9th percentile of puts", "The same: the worst put"};
    for (size_t i = 0; i < labels.size(); i++) {
        const double mine = median(own.at(i).data(), rounds),
                     lru = median(peer.at(i).data(), rounds);
        const double scale = i % 2 ? 1000 : 1;
        const char *const unit = i % 2 ? "ms" : "µs";
        row(labels.at(i), "no worse than LRU", mine <= lru, "%.1f %s (LRU %.1f %s)", mine / scale,
            unit, lru / scale, unit);
    }
}

// The worst put by one thread while another does a long job on a cache of 3M entries.
void stall_during(const char *label, void (*job)(purgeable_cache *cache))
{
    std::array<double, rounds> worst{}, took{};
    for (size_t round = 0; round < rounds; round++) {
        ours cache(0);
        uint64_t number = 0;
        while (number < 3000000)
            cache.put(number++);
        std::atomic<bool> done{false};
        std::thread other([&] {
            const uint64_t start = clock_now();
            job(cache.handle());
            took[round] = microseconds(clock_now() - start) / 1000;
            done = true;
        });
        for (uint64_t i = 0; !done; i++) {
            const uint64_t start = clock_now();
            cache.put(number - 1 - i * 7919 % 100000);
            worst[round] = std::max(worst[round], microseconds(clock_now() - start) / 1000);
            sleep_for(20 * MICROSECOND);
        }
        other.join();
        purgeable_cache_destroy(cache.handle());
    }
    const double stall = median(worst.data(), rounds);
    row(label, "about 1 ms", stall <= 2, "%.2f ms, while the job takes %.0f ms", stall,
        median(took.data(), rounds));
}

void long_jobs()
{
    stall_during("The worst put while a limit is lowered from 3M entries to 1,000",
                 [](purgeable_cache *cache) { purgeable_cache_set_count_limit(cache, 1000); });
    stall_during("The same while 3M entries are cleared", purgeable_cache_clear);
    stall_during("The same while they are reclaimed",
                 [](purgeable_cache *) { (void)purgeable_reclaim(SIZE_MAX); });
}

struct bursts {
    const char *offer_after;
    double first, later; // Nanoseconds a get.
};

void get_in_bursts(void *context)
{
    constexpr uint64_t keys = 2000000, gets = 20000;
    bursts &result = *static_cast<bursts *>(context);
    if (result.offer_after)
        configure("offer_after", result.offer_after);
    ours cache(0);
    for (uint64_t number = 0; number < keys; number++)
        cache.put(number);
    std::array<double, 4> times{};
    uint64_t random = 1;
    for (double &time : times) {
        sleep_for(3 * SECOND);
        const uint64_t start = clock_now();
        for (uint64_t i = 0; i < gets; i++)
            REQUIRE(cache.get(random_below(&random, keys)));
        time = static_cast<double>(clock_now() - start) / gets;
    }
    result.first = times[0];
    result.later = median(times.data() + 1, times.size() - 1);
}

void after_a_rest()
{
    bursts usual{nullptr, 0, 0}, never{"off", 0, 0};
    in_child(get_in_bursts, &usual, sizeof usual);
    in_child(get_in_bursts, &never, sizeof never);
    row("Bursts of gets 3 s apart, against offer_after=off", "≤ 1.3× after the first",
        usual.later <= 1.3 * never.later, "%.2f× (the first burst %.1f×)",
        usual.later / never.later, usual.first / never.first);
}

void time_fork(void *context)
{
    double &milliseconds = *static_cast<double *>(context);
    if (milliseconds == 0)
        configure("offer_after", "off");
    ours cache(0);
    for (uint64_t number = 0; number < 2000000; number++)
        cache.put(number);
    sleep_for(2 * SECOND);
    const uint64_t start = clock_now();
    in_child([](void *) {}, &milliseconds, sizeof milliseconds);
    milliseconds = microseconds(clock_now() - start) / 1000;
}

void first_fork()
{
    double never = 0, usual = 1;
    in_child(time_fork, &never, sizeof never);
    in_child(time_fork, &usual, sizeof usual);
    row("A fork beside an idle cache of 250 MiB, against offer_after=off", nullptr, true,
        "%.0f ms against %.0f ms", usual, never);
}

} // namespace

int main(int argc, char **argv)
{
    const benchmark benchmarks[] = {{"tails", tail_latency},
                                    {"jobs", long_jobs},
                                    {"bursts", after_a_rest},
                                    {"fork", first_fork}};
    return run_benchmarks(benchmarks, COUNT_OF(benchmarks), argc, argv);
}
