// The cache's speed and overhead beside RocksDB's two. Each cache copies the value in, and each hit
// reads its first word. Rounds alternate between the caches, and the median counts.
#include <rocksdb/cache.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <malloc.h>
#include <memory>
#include <string>

#include "bench/bench.h"
#include "bench/workload.h"

namespace
{

constexpr size_t key_count = 1000000;
constexpr size_t value_size = 100;
constexpr size_t request_count = 2000000;
constexpr size_t rounds = 5;

using value_bytes = std::array<uint64_t, (value_size + 7) / 8>;

class ours
{
  public:
    explicit ours(size_t capacity) : cache_(purgeable_cache_create("bench"))
    {
        purgeable_cache_set_count_limit(cache_, capacity);
    }

    bool get(uint64_t number)
    {
        const key name = key_of(number);
        purgeable_ref ref;
        if (!purgeable_cache_get(cache_, &name, sizeof name, &ref))
            return false;
        REQUIRE(*static_cast<const uint64_t *>(ref.data) == number);
        purgeable_cache_release(&ref);
        return true;
    }

    void put(uint64_t number)
    {
        const key name = key_of(number);
        const value_bytes value{number};
        REQUIRE(purgeable_cache_put(cache_, &name, sizeof name, &value, value_size, 1) == 0);
    }

  private:
    purgeable_cache *cache_;
};

class rocks
{
  public:
    static rocks hyper_clock(size_t capacity)
    {
        return rocks(rocksdb::HyperClockCacheOptions(capacity * value_size, value_size, -1, false,
                                                     nullptr, rocksdb::kDontChargeCacheMetadata)
                         .MakeSharedCache());
    }

    static rocks lru(size_t capacity)
    {
        rocksdb::LRUCacheOptions options;
        options.capacity = capacity * value_size;
        options.metadata_charge_policy = rocksdb::kDontChargeCacheMetadata;
        return rocks(rocksdb::NewLRUCache(options));
    }

    bool get(uint64_t number)
    {
        const key name = key_of(number);
        rocksdb::Cache::Handle *const handle = cache_->Lookup(slice(name));
        if (!handle)
            return false;
        REQUIRE(*static_cast<const uint64_t *>(cache_->Value(handle)) == number);
        cache_->Release(handle);
        return true;
    }

    void put(uint64_t number)
    {
        const key name = key_of(number);
        const value_bytes value{number};
        void *const copy = std::malloc(value_size);
        REQUIRE(copy);
        std::memcpy(copy, &value, value_size);
        const auto deleter = [](const rocksdb::Slice &, void *held) { std::free(held); };
        REQUIRE(cache_->Insert(slice(name), copy, value_size, deleter).ok());
    }

  private:
    explicit rocks(std::shared_ptr<rocksdb::Cache> cache) : cache_(std::move(cache))
    {
    }

    static rocksdb::Slice slice(const key &name)
    {
        return {reinterpret_cast<const char *>(&name), sizeof name};
    }

    std::shared_ptr<rocksdb::Cache> cache_;
};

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

void race(const char *label, size_t capacity, double target)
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
            // A turn takes long enough for an idle cache to be offered, so each is warmed first.
            (void)rate(purgeable, streams, 1, put_on_miss);
            rates[0][round] = rate(purgeable, streams, threads, put_on_miss);
            (void)rate(hyper_clock, streams, 1, put_on_miss);
            rates[1][round] = rate(hyper_clock, streams, threads, put_on_miss);
            (void)rate(lru, streams, 1, put_on_miss);
            rates[2][round] = rate(lru, streams, threads, put_on_miss);
        }
        const double own = median(rates[0].data(), rounds), clock = median(rates[1].data(), rounds),
                     list = median(rates[2].data(), rounds);
        const std::string what = label + (threads == 1 ? std::string(", 1 thread") : ", 2 threads");
        char goal[64];
        std::snprintf(goal, sizeof goal, "≥ %g× the faster peer", target);
        row(what.c_str(), goal, own >= target * std::max(clock, list),
            "%.2f× (%.1f Mops/s; HyperClock %.1f, LRU %.1f)", own / std::max(clock, list), own,
            clock, list);
    }
}

void hits()
{
    race("Hits: 1M entries, Zipf 0.99", room_for_all, 2);
}

void get_or_put()
{
    race("Get-or-put at 10% capacity", key_count / 10, 1.5);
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
    const benchmark benchmarks[] = {{"hits", hits}, {"get-or-put", get_or_put}, {"peers", peers}};
    return run_benchmarks(benchmarks, COUNT_OF(benchmarks), argc, argv);
}
