/*
 * libpurgeable for C++17: owners and scoped locks over <purgeable.h>, which has the contract.
 *
 * Lost content and a miss are normal, so they give a lock or a ref that is false. Any other failure
 * throws: std::bad_alloc for lack of memory, and std::system_error for the rest. Each type can be
 * moved and not copied, and one that has been moved from can only be assigned to or destroyed.
 */
#ifndef PURGEABLE_HPP
#define PURGEABLE_HPP

#include <pthread.h>
#include <purgeable.h>

#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <iterator>
#include <memory>
#include <new>
#include <string_view>
#include <system_error>
#include <type_traits>
#include <utility>
#include <vector>

namespace purgeable
{

namespace detail
{

[[noreturn]] inline void fail(const char *call)
{
    const int error = errno;
    if (error == ENOMEM)
        throw std::bad_alloc();
    throw std::system_error(error, std::generic_category(), call);
}

template <class Handle> Handle *checked(Handle *handle, const char *call)
{
    if (!handle)
        fail(call);
    return handle;
}

template <auto End> struct ender {
    template <class Handle> void operator()(Handle *handle) const noexcept
    {
        End(handle);
    }
};

/* At least 1, since to the C functions 0 is for ever. What does not fit becomes the most. */
template <class Rep, class Period>
constexpr std::uint64_t nanoseconds(std::chrono::duration<Rep, Period> duration) noexcept
{
    const long double count = std::chrono::duration<long double, std::nano>(duration).count();
    return count >= 0x1p64L ? UINT64_MAX : count >= 1 ? static_cast<std::uint64_t>(count) : 1;
}

} // namespace detail

/* How long an entry lasts: any std::chrono duration. One of zero or less is over at once. */
class lifetime
{
  public:
    template <class Rep, class Period>
    constexpr lifetime(std::chrono::duration<Rep, Period> duration) noexcept
        : nanoseconds_(detail::nanoseconds(duration))
    {
    }

    static constexpr lifetime forever() noexcept
    {
        return {};
    }

    /* As the C functions take it. */
    constexpr std::uint64_t get() const noexcept
    {
        return nanoseconds_;
    }

  private:
    constexpr lifetime() noexcept = default;

    std::uint64_t nanoseconds_ = 0;
};

/* One lock on a region, for as long as it lives. It must not outlive the region. */
class [[nodiscard]] lock
{
  public:
    lock() noexcept = default;

    /* Tries to lock. If that fails, the lock is false and errno says why. */
    explicit lock(purgeable_region *region) noexcept
        : held_(purgeable_region_lock(region) ? region : nullptr)
    {
    }

    /* Takes over a lock that the caller holds, such as the one that memory is born with. */
    static lock adopt(purgeable_region *region) noexcept
    {
        lock adopted;
        adopted.held_.reset(region);
        return adopted;
    }

    explicit operator bool() const noexcept
    {
        return held_ != nullptr;
    }

    /* Null and 0 if the lock is false. */
    void *data() const noexcept
    {
        return held_ ? purgeable_region_data(held_.get()) : nullptr;
    }

    std::size_t size() const noexcept
    {
        return held_ ? purgeable_region_size(held_.get()) : 0;
    }

    void unlock() noexcept
    {
        held_.reset();
    }

  private:
    std::unique_ptr<purgeable_region, detail::ender<purgeable_region_unlock>> held_;
};

/* Owns a region. Its content is reached only through a lock. */
class region
{
  public:
    /* Calls fill(void *data, std::size_t size) on new memory, and then unlocks it. */
    template <class Fill>
    region(std::size_t size, Fill &&fill)
        : handle_(detail::checked(purgeable_region_create(size), "purgeable_region_create"))
    {
        const auto first = purgeable::lock::adopt(get());
        std::forward<Fill>(fill)(first.data(), size);
    }

    /* Takes over a region, and leaves its lock count as it is. */
    explicit region(purgeable_region *handle) noexcept : handle_(handle)
    {
    }

    /* As the first constructor, but keeps `fill` and calls it again when the content has gone. If
     * it throws then, that lock is false. */
    template <class Fill> static region rebuilding(std::size_t size, Fill fill)
    {
        auto kept = std::make_shared<Fill>(std::move(fill));
        region made(size, *kept);
        purgeable_region_set_rebuild(made.get(), rebuild<Fill>, kept.get());
        made.fill_ = std::move(kept);
        return made;
    }

    purgeable::lock lock() const &noexcept
    {
        return purgeable::lock(get());
    }
    purgeable::lock lock() const && = delete;

    std::size_t size() const noexcept
    {
        return purgeable_region_size(get());
    }

    /* False, with no effect, while it is locked. */
    bool discard() noexcept
    {
        return purgeable_region_discard(get());
    }

    bool is_discarded() const noexcept
    {
        return purgeable_region_is_discarded(get());
    }

    void set_rebuild_cost(std::uint64_t nanoseconds) noexcept
    {
        purgeable_region_set_rebuild_cost(get(), nanoseconds);
    }

    purgeable_region *get() const noexcept
    {
        return handle_.get();
    }

  private:
    template <class Fill> static bool rebuild(void *data, std::size_t size, void *fill) noexcept
    {
        /* A cancellation could not get past this function, so it waits until afterwards. */
        int cancel_state;
        bool filled = true;
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
        try {
            (*static_cast<Fill *>(fill))(data, size);
        } catch (...) {
            filled = false;
        }
        pthread_setcancelstate(cancel_state, nullptr);
        return filled;
    }

    std::shared_ptr<void> fill_;
    std::unique_ptr<purgeable_region, detail::ender<purgeable_region_destroy>> handle_;
};

/* A hold on a cache's value. It may outlive the cache. */
class [[nodiscard]] ref
{
  public:
    ref() noexcept = default;

    /* Takes over a ref that a C function has filled in. */
    explicit ref(const purgeable_ref &filled) noexcept : ref_(filled), held_(true)
    {
    }

    ref(ref &&other) noexcept
        : ref_(std::exchange(other.ref_, {})), held_(std::exchange(other.held_, false))
    {
    }

    ref &operator=(ref other) noexcept
    {
        std::swap(ref_, other.ref_);
        std::swap(held_, other.held_);
        return *this;
    }

    ~ref()
    {
        release();
    }

    explicit operator bool() const noexcept
    {
        return held_;
    }

    const void *data() const noexcept
    {
        return ref_.data;
    }

    std::size_t size() const noexcept
    {
        return ref_.size;
    }

    std::string_view view() const noexcept
    {
        return {static_cast<const char *>(ref_.data), ref_.size};
    }

    void release() noexcept
    {
        if (std::exchange(held_, false))
            purgeable_cache_release(&ref_);
    }

    const purgeable_ref *get() const noexcept
    {
        return &ref_;
    }

  private:
    purgeable_ref ref_{};
    bool held_ = false;
};

/* What a builder puts its value in. */
class build
{
  public:
    explicit build(purgeable_build *handle) noexcept : handle_(handle)
    {
    }

    /* The cache's own memory for the value, which the builder fills. */
    void *reserve(std::size_t size, std::uint64_t cost = 0) const
    {
        return detail::checked(purgeable_build_reserve(handle_, size, cost),
                               "purgeable_build_reserve");
    }

    /* Gives the value a lifetime of its own. After the reserve, that may cost a copy. */
    void set_ttl(lifetime ttl) const noexcept
    {
        purgeable_build_set_ttl(handle_, ttl.get());
    }

    /* Says what the value took to make, in place of the builder's run time. */
    template <class Rep, class Period>
    void set_time(std::chrono::duration<Rep, Period> time) const noexcept
    {
        purgeable_build_set_time(handle_, detail::nanoseconds(time));
    }

  private:
    purgeable_build *handle_;
};

/* Owns a cache. Keys and values are any bytes. What its eviction callback throws comes out of the
 * call that ran it. */
class cache
{
  public:
    explicit cache(const char *name = nullptr)
        : handle_(detail::checked(purgeable_cache_create(name), "purgeable_cache_create"))
    {
    }

    void put(std::string_view key, std::string_view value, std::uint64_t cost = 0)
    {
        if (purgeable_cache_put(get(), key.data(), key.size(), value.data(), value.size(), cost))
            detail::fail("purgeable_cache_put");
    }

    void put(std::string_view key, std::string_view value, lifetime ttl, std::uint64_t cost = 0)
    {
        if (purgeable_cache_put_for(get(), key.data(), key.size(), value.data(), value.size(), cost,
                                    ttl.get()))
            detail::fail("purgeable_cache_put_for");
    }

    /* False if the key has an entry. */
    bool add(std::string_view key, std::string_view value, std::uint64_t cost = 0)
    {
        return updated(
            purgeable_cache_add(get(), key.data(), key.size(), value.data(), value.size(), cost),
            "purgeable_cache_add");
    }

    bool add(std::string_view key, std::string_view value, lifetime ttl, std::uint64_t cost = 0)
    {
        return updated(purgeable_cache_add_for(get(), key.data(), key.size(), value.data(),
                                               value.size(), cost, ttl.get()),
                       "purgeable_cache_add_for");
    }

    /* False if the key no longer has the value that `expected` holds. It keeps the deadline. */
    bool replace(std::string_view key, const ref &expected, std::string_view value,
                 std::uint64_t cost = 0)
    {
        return updated(purgeable_cache_replace(get(), key.data(), key.size(), expected.get(),
                                               value.data(), value.size(), cost),
                       "purgeable_cache_replace");
    }

    bool replace(std::string_view key, const ref &expected, std::string_view value, lifetime ttl,
                 std::uint64_t cost = 0)
    {
        return updated(purgeable_cache_replace_for(get(), key.data(), key.size(), expected.get(),
                                                   value.data(), value.size(), cost, ttl.get()),
                       "purgeable_cache_replace_for");
    }

    /* A miss, for whatever reason, is a ref that is false. */
    ref get(std::string_view key) const
    {
        purgeable_ref found;
        return purgeable_cache_get(get(), key.data(), key.size(), &found) ? ref(found) : ref();
    }

    /* A ref for each key, in order. `keys` is a container of what converts to std::string_view. */
    template <class Keys = std::initializer_list<std::string_view>>
    std::vector<ref> get_many(const Keys &keys) const
    {
        static_assert(std::is_lvalue_reference_v<decltype(*std::begin(keys))> ||
                          std::is_trivially_destructible_v<decltype(*std::begin(keys))>,
                      "a key must outlast the iterator that gave it");
        constexpr std::size_t batch = 16;
        std::vector<ref> refs;
        refs.reserve(std::size(keys));
        for (auto next = std::begin(keys); next != std::end(keys);) {
            const void *data[batch];
            std::size_t sizes[batch], filled = 0;
            purgeable_ref found[batch];
            for (; filled < batch && next != std::end(keys); ++next, ++filled) {
                const std::string_view key = *next;
                data[filled] = key.data();
                sizes[filled] = key.size();
            }
            purgeable_cache_get_many(get(), filled, data, sizes, found);
            for (std::size_t i = 0; i < filled; i++)
                refs.push_back(found[i].opaque[0] ? ref(found[i]) : ref());
        }
        return refs;
    }

    /* Calls visit(std::string_view key, std::string_view value) on each entry. If that returns a
     * bool, false ends the walk. What it throws comes out here. */
    template <class Visit> void each(Visit &&visit) const
    {
        auto call = [&visit](std::string_view key, std::string_view value) -> bool {
            if constexpr (std::is_void_v<decltype(visit(key, value))>)
                return visit(key, value), true;
            else
                return visit(key, value);
        };
        const auto run = [](const void *key, std::size_t key_size, const void *value,
                            std::size_t value_size, void *context) {
            return (*static_cast<decltype(call) *>(context))(
                {static_cast<const char *>(key), key_size},
                {static_cast<const char *>(value), value_size});
        };
        if (purgeable_cache_each(get(), run, &call))
            detail::fail("purgeable_cache_each");
    }

    /* On a miss, one thread calls builder(purgeable::build). What that throws comes out here,
     * and the thread may be cancelled in it. */
    template <class Builder> ref get_or_build(std::string_view key, Builder &&builder)
    {
        auto call = [&builder](purgeable_build *handle) { builder(build(handle)); };
        purgeable_ref found;
        if (!purgeable_cache_get_or_build(get(), key.data(), key.size(),
                                          run_builder<decltype(call)>, &call, &found))
            detail::fail("purgeable_cache_get_or_build");
        return ref(found);
    }

    /* A put whose value builder(purgeable::build) writes. If that throws, the key has no value. */
    template <class Builder> void put_built(std::string_view key, Builder &&builder)
    {
        auto call = [&builder](purgeable_build *handle) { builder(build(handle)); };
        if (purgeable_cache_put_built(get(), key.data(), key.size(), run_builder<decltype(call)>,
                                      &call))
            detail::fail("purgeable_cache_put_built");
    }

    bool remove(std::string_view key)
    {
        return purgeable_cache_remove(get(), key.data(), key.size());
    }

    void clear()
    {
        purgeable_cache_clear(get());
    }

    std::size_t count() const noexcept
    {
        return purgeable_cache_count(get());
    }

    /* 0 is no limit. */
    void set_count_limit(std::size_t limit)
    {
        purgeable_cache_set_count_limit(get(), limit);
    }

    void set_cost_limit(std::uint64_t limit)
    {
        purgeable_cache_set_cost_limit(get(), limit);
    }

    /* For later entries that are given no lifetime of their own. */
    void set_ttl(lifetime ttl) noexcept
    {
        purgeable_cache_set_ttl(get(), ttl.get());
    }

    /* Removes what has expired now. */
    void expire()
    {
        purgeable_cache_expire(get());
    }

    purgeable_cache *get() const noexcept
    {
        return handle_.get();
    }

  private:
    template <class Call>
    static bool run_builder(purgeable_build *handle, const void *, std::size_t, void *call)
    {
        (*static_cast<Call *>(call))(handle);
        return true;
    }

    static bool updated(int result, const char *call)
    {
        if (result != 0 && errno != EEXIST && errno != ESTALE && errno != ENOENT)
            detail::fail(call);
        return result == 0;
    }

    std::unique_ptr<purgeable_cache, detail::ender<purgeable_cache_destroy>> handle_;
};

} // namespace purgeable

#endif
