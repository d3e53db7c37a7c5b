// How long the cache's calls take at worst, and after a rest.
#include <algorithm>
#include <atomic>
#include <pthread.h>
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

constexpr size_t burst_count = 6;

// One of two processes. They rest together and take turns to go first, so that noise is shared.
struct bursts {
    size_t side; // The second makes no offers.
    uint64_t start;
    std::array<double, burst_count> times;
};

void get_in_bursts(void *context)
{
    constexpr uint64_t keys = 2000000, gets = 20000, turn = 150 * MILLISECOND;
    bursts &result = *static_cast<bursts *>(context);
    if (result.side == 1)
        configure("offer_after", "off");
    ours cache(0);
    for (uint64_t number = 0; number < keys; number++)
        cache.put(number);
    uint64_t random = 1;
    for (size_t burst = 0; burst < burst_count; burst++) {
        const uint64_t due =
            result.start + (burst + 1) * 3 * SECOND + (result.side + burst) % 2 * turn;
        sleep_for(saturating_sub(due, clock_now()));
        const uint64_t start = clock_now();
        for (uint64_t i = 0; i < gets; i++)
            REQUIRE(cache.get(random_below(&random, keys)));
        result.times.at(burst) = static_cast<double>(clock_now() - start);
    }
}

void after_a_rest()
{
    const uint64_t filled = clock_now() + 3 * SECOND;
    std::array<bursts, 2> sides{{{0, filled, {}}, {1, filled, {}}}};
    run_threads(
        sides.size(),
        [](size_t side, void *all) {
            in_child(get_in_bursts, static_cast<bursts *>(all) + side, sizeof(bursts));
        },
        sides.data());
    std::array<double, burst_count> ratios{};
    for (size_t burst = 0; burst < burst_count; burst++)
        ratios.at(burst) = sides[0].times.at(burst) / sides[1].times.at(burst);
    const double later = median(ratios.data() + 1, burst_count - 1);
    row("Bursts of gets 3 s apart, against offer_after=off", "≤ 1.3× after the first", later <= 1.3,
        "%.2f× (the first burst %.1f×)", later, ratios[0]);
}

void trickle()
{
    constexpr uint64_t keys = 2000000, gets = 10000;
    ours cache(0);
    for (uint64_t number = 0; number < keys; number++)
        cache.put(number);
    uint64_t random = 1;
    std::array<double, 2> percents{};
    for (double &percent : percents) {
        const uint64_t before = statistic("take_backs");
        for (uint64_t i = 0; i < gets; i++) {
            sleep_for(MILLISECOND);
            REQUIRE(cache.get(random_below(&random, keys)));
        }
        percent = 100 * static_cast<double>(statistic("take_backs") - before) / gets;
    }
    row("1,000 gets a second: the share that take a segment back", nullptr, true,
        "%.0f%% in the first 10 s, %.0f%% in the next", percents[0], percents[1]);
}

// The program's own memory is over the threshold, and refs hold all that the cache has.
void idle_with_refs()
{
    (void)map_touched(100 * MIB);
    ours cache(0);
    std::array<purgeable_ref, 10> refs{};
    for (uint64_t number = 0; number < refs.size(); number++) {
        const key name = key_of(number);
        cache.put(number);
        REQUIRE(purgeable_cache_get(cache.handle(), &name, sizeof name, &refs.at(number)));
    }
    configure("rss_threshold", "90M");
    sleep_for(SECOND);
    const uint64_t before = clock_read(CLOCK_PROCESS_CPUTIME_ID);
    sleep_for(5 * SECOND);
    row("An idle process over its threshold, with ten refs held", nullptr, true, "%.2f%% of a core",
        100 * static_cast<double>(clock_read(CLOCK_PROCESS_CPUTIME_ID) - before) / (5 * SECOND));
}

// In nanoseconds.
double time_of_a_put(ours &cache)
{
    constexpr uint64_t puts = 200000;
    std::array<double, rounds> times{};
    for (double &time : times) {
        const uint64_t start = clock_now();
        for (uint64_t i = 0; i < puts; i++)
            cache.put(i % 1000);
        time = static_cast<double>(clock_now() - start) / puts;
    }
    return median(times.data(), rounds);
}

// It meets the others once all have begun, and again when they may end.
bool wait_in_builder(purgeable_build *build, const void *, size_t, void *barrier)
{
    for (int meeting = 0; meeting < 2; meeting++)
        pthread_barrier_wait(static_cast<pthread_barrier_t *>(barrier));
    return purgeable_build_reserve(build, 8, 1) != nullptr;
}

void waiting_builds()
{
    constexpr unsigned builders = 1000;
    ours cache(0);
    const double alone = time_of_a_put(cache);
    pthread_barrier_t barrier;
    REQUIRE(pthread_barrier_init(&barrier, nullptr, builders + 1) == 0);
    std::vector<std::thread> threads;
    threads.reserve(builders);
    for (unsigned number = 0; number < builders; number++) {
        threads.emplace_back([&, number] {
            purgeable_ref ref;
            REQUIRE(purgeable_cache_get_or_build(cache.handle(), &number, sizeof number,
                                                 wait_in_builder, &barrier, &ref));
            purgeable_cache_release(&ref);
        });
    }
    pthread_barrier_wait(&barrier);
    const double meanwhile = time_of_a_put(cache);
    pthread_barrier_wait(&barrier);
    for (std::thread &thread : threads)
        thread.join();
    row("A put while 1,000 builders wait, and after them, against before", nullptr, true,
        "%.2f×, %.2f×", meanwhile / alone, time_of_a_put(cache) / alone);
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
    const benchmark benchmarks[] = {{"tails", tail_latency},  {"jobs", long_jobs},
                                    {"bursts", after_a_rest}, {"trickle", trickle},
                                    {"refs", idle_with_refs}, {"builds", waiting_builds},
                                    {"fork", first_fork}};
    return run_benchmarks(benchmarks, COUNT_OF(benchmarks), argc, argv);
}
