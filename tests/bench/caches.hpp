// This library's cache and RocksDB's two, behind one interface. Each copies the value in, and each
// hit reads its first word. Capacities are in entries.
#ifndef BENCH_CACHES_HPP
#define BENCH_CACHES_HPP

#include <rocksdb/cache.h>

#include <array>
#include <cstdlib>
#include <cstring>
#include <memory>

#include "bench/workload.h"

constexpr size_t value_size = 100;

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

    purgeable_cache *handle() const
    {
        return cache_;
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

#endif
