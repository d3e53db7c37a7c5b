// The cache's speed and overhead beside RocksDB's two. Rounds alternate between the caches, with no
// warming, and the median counts.
#include <algorithm>
#include <array>
#include <cstdio>
#include <malloc.h>
#include <string>

#include "bench/bench.h"
#include "bench/caches.hpp"

namespace
{

constexpr size_t key_count = 1000000;
constexpr size_t request_count = 2000000;
constexpr size_t rounds = 5;

template <typename Cache> struct replay {
    Cache &cache;
    const std::array<requests, 2> &streams;
    bool put_on_miss;

    static void run(size_t thread, void *context)
    {
        const replay &self = *static_cast<const replay *>(context);
        const requests stream = self.streams.at(thread);
        for (size_t i = 0; i < stream.count; i++) {
            if (self.cache.get(stream.numbers[i]))
                continue;
            REQUIRE(self.put_on_miss);
            self.cache.put(stream.numbers[i]);
        }
    }
};

// Millions of operations a second.
template <typename Cache>
double rate(Cache &cache, const std::array<requests, 2> &streams, size_t threads, bool put_on_miss)
{
    replay<Cache> job{cache, streams, put_on_miss};
    const uint64_t start = clock_now();
    run_threads(threads, replay<Cache>::run, &job);
    return static_cast<double>(threads * request_count) / seconds_since(start) / 1e6;
}

template <typename Cache> void fill(Cache &cache)
{
    for (uint64_t number = 0; number < key_count; number++)
        cache.put(number);
}

// The peers' shards fill unevenly, so to hold every key they need a little more room.
constexpr size_t room_for_all = key_count + key_count / 20;

void race(const char *label, size_t capacity, std::array<double, 2> targets)
{
    const bool put_on_miss = capacity < key_count;
    const std::array<requests, 2> streams{zipf_requests(request_count, key_count, 0.99, 1),
                                          zipf_requests(request_count, key_count, 0.99, 2)};
    ours purgeable(capacity);
    rocks hyper_clock = rocks::hyper_clock(capacity);
    rocks lru = rocks::lru(capacity);
    fill(hyper_clock);
    fill(lru);
    fill(purgeable);
    for (size_t threads = 1; threads <= 2; threads++) {
        std::array<std::array<double, rounds>, 3> rates{};
        for (size_t round = 0; round < rounds; round++) {
            rates[0][round] = rate(purgeable, streams, threads, put_on_miss);
            rates[1][round] = rate(hyper_clock, streams, threads, put_on_miss);
            rates[2][round] = rate(lru, streams, threads, put_on_miss);
        }
        const double own = median(rates[0].data(), rounds), clock = median(rates[1].data(), rounds),
                     list = median(rates[2].data(), rounds);
        const std::string what = label + (threads == 1 ? std::string(", 1 thread") : ", 2 threads");
        const double target = targets.at(threads - 1);
        char goal[64];
        std::snprintf(goal, sizeof goal, "≥ %g× the faster peer", target);
        row(what.c_str(), goal, own >= target * std::max(clock, list),
            "%.2f× (%.1f Mops/s; HyperClock %.1f, LRU %.1f)", own / std::max(clock, list), own,
            clock, list);
    }
}

void hits()
{
    race("Hits: 1M entries, Zipf 0.99", room_for_all, {2, 2});
}

void get_or_put()
{
    race("Get-or-put at 10% capacity", key_count / 10, {1.5, 2.5});
}

template <typename Cache> double put_rate(Cache &cache, size_t threads)
{
    static uint64_t unused_keys = key_count;
    struct job {
        Cache &cache;
        uint64_t first, each;
    } puts{cache, unused_keys, request_count / threads};
    unused_keys += request_count;
    const uint64_t start = clock_now();
    run_threads(
        threads,
        [](size_t thread, void *context) {
            const job &self = *static_cast<const job *>(context);
            for (uint64_t i = 0; i < self.each; i++)
                self.cache.put(self.first + thread * self.each + i);
        },
        &puts);
    return static_cast<double>(request_count) / seconds_since(start) / 1e6;
}

// By 1, 2 and 8 threads.
template <typename Cache> std::array<double, 3> put_rates(Cache cache)
{
    constexpr std::array<size_t, 3> threads{1, 2, 8};
    std::array<std::array<double, rounds>, 3> rates{};
    fill(cache);
    for (size_t round = 0; round < rounds; round++) {
        for (size_t i = 0; i < threads.size(); i++)
            rates.at(i)[round] = put_rate(cache, threads.at(i));
    }
    return {median(rates[0].data(), rounds), median(rates[1].data(), rounds),
            median(rates[2].data(), rounds)};
}

void writers()
{
    const auto own = put_rates(ours(key_count / 2));
    const auto clock = put_rates(rocks::hyper_clock(key_count / 2));
    const auto list = put_rates(rocks::lru(key_count / 2));
    row("Puts into one full cache: 2 threads against 1", "≥ 1.5×", own[1] >= 1.5 * own[0],
        "%.2f× (%.1f and %.1f Mops/s; HyperClock %.1f and %.1f, LRU %.1f and %.1f)",
        own[1] / own[0], own[1], own[0], clock[1], clock[0], list[1], list[0]);
    row("The same: 8 threads against 2", "≥ 0.8×", own[2] >= 0.8 * own[1],
        "%.2f× (%.1f Mops/s; HyperClock %.1f, LRU %.1f)", own[2] / own[1], own[2], clock[2],
        list[2]);
}

template <rocks (*make)(size_t)> void peer_overhead(void *result)
{
    const uint64_t before = rss_bytes();
    rocks cache = make(room_for_all);
    fill(cache);
    malloc_trim(0);
    *static_cast<double *>(result) =
        static_cast<double>(rss_bytes() - before) / key_count - sizeof(key) - value_size;
}

void peers()
{
    double clock = 0, list = 0;
    in_child(peer_overhead<rocks::hyper_clock>, &clock, sizeof clock);
    in_child(peer_overhead<rocks::lru>, &list, sizeof list);
    row("The peers' overhead an entry, 1M entries", nullptr, true, "HyperClock %.0f B, LRU %.0f B",
        clock, list);
}

} // namespace

int main(int argc, char **argv)
{
    const benchmark benchmarks[] = {
        {"hits", hits}, {"get-or-put", get_or_put}, {"writers", writers}, {"peers", peers}};
    return run_benchmarks(benchmarks, COUNT_OF(benchmarks), argc, argv);
}
