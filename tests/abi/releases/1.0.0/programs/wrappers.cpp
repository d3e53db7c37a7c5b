/* The tests of purgeable.hpp. It prints the name of each that passes. */
#include <purgeable.hpp>

#include <cstdio>
#include <cstring>
#include <stdexcept>
#include <type_traits>

#include "support/support.h"

namespace
{

template <class Type>
constexpr bool only_moves =
    std::is_nothrow_move_constructible_v<Type> &&std::is_nothrow_move_assignable_v<Type> &&
    !std::is_copy_constructible_v<Type> && !std::is_copy_assignable_v<Type>;
static_assert(only_moves<purgeable::lock> && only_moves<purgeable::region> &&
              only_moves<purgeable::ref> && only_moves<purgeable::cache>);

void fill(void *data, std::size_t size)
{
    pattern_fill(data, size, 1);
}

template <class Exception, class Body> bool throws(Body body)
{
    try {
        body();
    } catch (const Exception &) {
        return true;
    }
    return false;
}

void a_lock_holds_for_its_scope_and_moves()
{
    purgeable::region region(MIB, fill);
    {
        purgeable::lock outer;
        {
            auto inner = region.lock();
            outer = std::move(inner);
        }
        REQUIRE(!region.discard() && outer.size() == MIB && pattern_holds(outer.data(), MIB, 1));
    }
    REQUIRE(region.discard() && region.is_discarded());
    const auto failed = region.lock();
    REQUIRE(!failed && errno == ENODATA && !failed.data() && failed.size() == 0);
}

void a_region_is_freed_when_replaced_or_its_fill_throws()
{
    const uint64_t before = statistic("regions");
    {
        purgeable::region region(MIB, fill);
        region = purgeable::region(KIB, fill);
        REQUIRE(region.size() == KIB && statistic("regions") == before + 1);
    }
    REQUIRE(throws<std::domain_error>(
        [] { purgeable::region(MIB, [](void *, std::size_t) { throw std::domain_error(""); }); }));
    REQUIRE(throws<std::bad_alloc>([] { purgeable::region(SIZE_MAX, fill); }));
    REQUIRE(statistic("regions") == before);
}

void a_rebuild_survives_a_move_and_an_exception()
{
    auto made = purgeable::region::rebuilding(MIB, [calls = 0](void *data, size_t size) mutable {
        if (++calls == 2)
            throw std::domain_error("");
        fill(data, size);
    });
    purgeable::region region = std::move(made);
    REQUIRE(region.discard() && !region.lock());
    const auto lock = region.lock();
    REQUIRE(lock && pattern_holds(lock.data(), MIB, 1));
}

void a_ref_outlives_its_entry_and_its_cache()
{
    purgeable::ref kept;
    {
        purgeable::cache cache("refs");
        cache.put("key", "value");
        cache.put("empty", "");
        kept = cache.get("key");
        REQUIRE(cache.get("empty") && !cache.get("other") && cache.count() == 2);
        REQUIRE(cache.remove("key") && !cache.get("key"));
    }
    REQUIRE(kept.view() == "value");
    kept.release();
    REQUIRE(!kept && kept.size() == 0);
}

void a_ref_lets_go_at_the_end_of_its_scope()
{
    purgeable::cache cache;
    purgeable_region *const region = purgeable_region_create(MIB);
    REQUIRE(purgeable_cache_put_region(cache.get(), "key", 3, region, 0) == 0);
    {
        const auto ref = cache.get("key");
        REQUIRE(ref && !purgeable_region_discard(region));
    }
    REQUIRE(purgeable_region_discard(region));
}

void limits_apply_and_a_refused_put_throws()
{
    purgeable::cache cache;
    cache.set_count_limit(1);
    cache.set_cost_limit(10);
    cache.put("a", "1");
    cache.put("b", "2");
    REQUIRE(cache.count() == 1 && throws<std::system_error>([&] { cache.put("c", "3", 11); }));
    cache.clear();
    REQUIRE(cache.count() == 0);
}

void a_builder_runs_once_and_its_exception_comes_out()
{
    purgeable::cache cache;
    REQUIRE(throws<std::domain_error>([&] {
        (void)cache.get_or_build("key", [](purgeable::build) { throw std::domain_error(""); });
    }));
    int calls = 0;
    const auto builder = [&](purgeable::build build) {
        std::memset(build.reserve(3), 'a' + calls++, 3);
    };
    REQUIRE(cache.get_or_build("key", builder).view() == "aaa");
    REQUIRE(cache.get_or_build("key", builder).view() == "aaa" && calls == 1);
}

} // namespace

#define RUN(test) (test(), std::puts(#test))

int main()
try {
    configure("offer_after", "off");
    RUN(a_lock_holds_for_its_scope_and_moves);
    RUN(a_region_is_freed_when_replaced_or_its_fill_throws);
    RUN(a_rebuild_survives_a_move_and_an_exception);
    RUN(a_ref_outlives_its_entry_and_its_cache);
    RUN(a_ref_lets_go_at_the_end_of_its_scope);
    RUN(limits_apply_and_a_refused_put_throws);
    RUN(a_builder_runs_once_and_its_exception_comes_out);
    REQUIRE(statistic("misuses") == 0);
    return 0;
} catch (const std::exception &error) {
    fail_at(__FILE__, __LINE__, error.what());
}
