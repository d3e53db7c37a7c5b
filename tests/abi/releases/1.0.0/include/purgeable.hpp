/*
 * libpurgeable for C++17: owners and scoped locks over <purgeable.h>, which has the contract.
 *
 * Lost content and a miss are normal, so they give a lock or a ref that is false. Any other failure
 * throws: std::bad_alloc for lack of memory, and std::system_error for the rest. Each type can be
 * moved and not copied, and one that has been moved from can only be assigned to or destroyed.
 */
#ifndef PURGEABLE_HPP
#define PURGEABLE_HPP

#include <purgeable.h>

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <memory>
#include <new>
#include <string_view>
#include <system_error>
#include <utility>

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

} // namespace detail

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
        try {
            (*static_cast<Fill *>(fill))(data, size);
            return true;
        } catch (...) {
            return false;
        }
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

  private:
    purgeable_build *handle_;
};

/* Owns a cache. Keys and values are any bytes. */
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

    /* A miss, for whatever reason, is a ref that is false. */
    ref get(std::string_view key) const noexcept
    {
        purgeable_ref found;
        return purgeable_cache_get(get(), key.data(), key.size(), &found) ? ref(found) : ref();
    }

    /* On a miss, one thread calls builder(purgeable::build). What that throws comes out here. */
    template <class Builder> ref get_or_build(std::string_view key, Builder &&builder)
    {
        struct call {
            Builder &builder;
            std::exception_ptr thrown;
        } pending{builder, nullptr};
        const auto run = [](purgeable_build *handle, const void *, std::size_t,
                            void *context) noexcept {
            call &current = *static_cast<call *>(context);
            try {
                current.builder(build(handle));
            } catch (...) {
                current.thrown = std::current_exception();
            }
            return !current.thrown;
        };
        purgeable_ref found;
        if (purgeable_cache_get_or_build(get(), key.data(), key.size(), run, &pending, &found))
            return ref(found);
        if (pending.thrown)
            std::rethrow_exception(pending.thrown);
        detail::fail("purgeable_cache_get_or_build");
    }

    bool remove(std::string_view key) noexcept
    {
        return purgeable_cache_remove(get(), key.data(), key.size());
    }

    void clear() noexcept
    {
        purgeable_cache_clear(get());
    }

    std::size_t count() const noexcept
    {
        return purgeable_cache_count(get());
    }

    /* 0 is no limit. */
    void set_count_limit(std::size_t limit) noexcept
    {
        purgeable_cache_set_count_limit(get(), limit);
    }

    void set_cost_limit(std::uint64_t limit) noexcept
    {
        purgeable_cache_set_cost_limit(get(), limit);
    }

    purgeable_cache *get() const noexcept
    {
        return handle_.get();
    }

  private:
    std::unique_ptr<purgeable_cache, detail::ender<purgeable_cache_destroy>> handle_;
};

} // namespace purgeable

#endif
