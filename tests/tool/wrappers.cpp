/* The tests of purgeable.hpp. It prints the name of each that passes. */
#include <purgeable.hpp>

#include <cstdio>
#include <cstring>
#include <stdexcept>
#include <string>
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

void a_thread_can_be_cancelled_in_a_builder_or_a_rebuild()
{
    static purgeable::cache cache;
    static auto region = purgeable::region::rebuilding(MIB, [](void *data, size_t size) {
        pthread_testcancel();
        fill(data, size);
    });
    REQUIRE(region.discard());
    const auto body = [](void *) -> void * {
        pthread_cancel(pthread_self());
        REQUIRE(region.lock());
        (void)cache.get_or_build("key", [](purgeable::build build) {
            (void)build.reserve(MIB);
            pthread_testcancel();
        });
        return nullptr;
    };
    pthread_t thread;
    void *result = nullptr;
    REQUIRE(pthread_create(&thread, nullptr, body, nullptr) == 0);
    REQUIRE(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
    REQUIRE(cache.get_or_build("key", [](purgeable::build build) { (void)build.reserve(0); }));
    REQUIRE(statistic("locked_bytes") == 0);
}

int throws_left, evictions, destructions;

void throw_if_due()
{
    if (throws_left > 0 && throws_left-- > 0)
        throw std::domain_error("");
}

template <class Call> bool throws_once(Call call)
{
    throws_left = 1;
    return throws<std::domain_error>(call);
}

void an_exception_from_the_eviction_callback_comes_out_and_loses_nothing()
{
    purgeable::cache cache;
    purgeable_cache_set_eviction_callback(
        cache.get(),
        [](purgeable_cache *, const void *, size_t, const void *, size_t, purgeable_eviction,
           void *) {
            evictions++;
            throw_if_due();
        },
        nullptr);
    for (const char *key : {"a", "b", "c", "d", "e"})
        cache.put(key, "old");
    REQUIRE(throws_once([&] { cache.put("a", "new"); }) && cache.get("a").view() == "new");
    REQUIRE(throws_once([&] { cache.remove("b"); }));
    REQUIRE(throws_once([&] { cache.set_count_limit(2); }) && cache.count() == 2);
    REQUIRE(throws_once([&] {
        (void)cache.get_or_build("f", [](purgeable::build build) { (void)build.reserve(MIB); });
    }));
    REQUIRE(throws_once([&] { cache.clear(); }));
    cache.clear();
    REQUIRE(evictions == 7 && statistic("locked_bytes") == 0);
}

void an_exception_from_an_objects_callback_leaks_no_hold()
{
    purgeable_cache *const cache = purgeable_cache_create("objects");
    purgeable_object_type *const type = purgeable_object_type_create([](void *) {
        destructions++;
        throw_if_due();
    });
    const auto nothing = [](void *) { throw_if_due(); };
    const auto yes = [](void *) { return throw_if_due(), true; };
    REQUIRE(purgeable_object_type_set_discardable(type, yes, nothing, nothing, yes) == 0);
    for (const char *key : {"a", "b", "c", "d"})
        REQUIRE(purgeable_cache_put_object(cache, key, 1, cache, 1, type, 0) == 0);
    purgeable_ref ref;
    REQUIRE(throws_once([&] { purgeable_cache_get(cache, "a", 1, &ref); }));
    REQUIRE(purgeable_cache_get(cache, "a", 1, &ref));
    REQUIRE(throws_once([&] { purgeable_cache_release(&ref); }));
    REQUIRE(throws_once([&] { purgeable_cache_remove(cache, "a", 1); }) && destructions == 1);
    REQUIRE(throws_once([&] { purgeable_cache_destroy(cache); }) && destructions == 4);
    purgeable_object_type_destroy(type);
}

using namespace std::chrono_literals;
using purgeable::lifetime;

static_assert(lifetime(2s).get() == 2 * SECOND && lifetime(1.5ms).get() == 1500 * MICROSECOND);
static_assert(lifetime(0s).get() == 1 && lifetime(-1h).get() == 1 && lifetime(0.1ns).get() == 1);
static_assert(lifetime(std::chrono::hours::max()).get() == UINT64_MAX &&
              lifetime::forever().get() == 0);
static_assert(!std::is_convertible_v<int, lifetime>);

void copy_to(purgeable::build build, std::string_view value)
{
    std::memcpy(build.reserve(value.size()), value.data(), value.size());
}

void a_lifetime_of_zero_or_less_is_over_at_once()
{
    purgeable::cache cache;
    cache.put("hour", "v", 1h);
    cache.put("replaced", "v");
    REQUIRE(cache.replace("replaced", cache.get("replaced"), "w", 0s));
    cache.put("zero", "v", 0s);
    REQUIRE(cache.add("negative", "v", -1s));
    cache.put_built("built", [](purgeable::build build) {
        build.set_ttl(0s);
        build.set_time(1ms);
        copy_to(build, "v");
    });
    cache.set_ttl(0s);
    cache.put("usual", "v");
    cache.put("ever", "v", lifetime::forever(), 7);
    REQUIRE(EVENTUALLY((cache.expire(), cache.count() == 2)));
    REQUIRE(cache.get("hour") && cache.get("ever") && cache_statistic(cache.get(), "cost") == 7);
}

void an_update_that_loses_is_false_and_one_that_fails_throws()
{
    purgeable::cache cache;
    cache.set_cost_limit(5);
    REQUIRE(cache.add("k", "1") && !cache.add("k", "2") && !cache.add("k", "2", 1h));
    const auto first = cache.get("k");
    REQUIRE(throws<std::system_error>([&] { cache.replace("k", first, "2", 6); }));
    REQUIRE(cache.replace("k", first, "2") && !cache.replace("k", first, "3"));
    REQUIRE(cache.get("k").view() == "2" && !cache.replace("none", first, "3", 1h));
}

void get_many_gives_a_ref_for_each_key()
{
    purgeable::cache cache;
    std::vector<std::string> keys;
    for (int i = 0; i < 40; i++) {
        keys.push_back(std::to_string(i));
        if (i % 3)
            cache.put(keys.back(), keys.back());
    }
    const auto refs = cache.get_many(keys);
    REQUIRE(refs.size() == keys.size());
    for (std::size_t i = 0; i < refs.size(); i++)
        REQUIRE(i % 3 ? refs[i].view() == keys[i] : !refs[i]);
    REQUIRE(cache.get_many({"0", "1"})[1].view() == "1" && cache.get_many({}).empty());
}

void each_ends_at_false_or_an_exception()
{
    purgeable::cache cache;
    for (const char *key : {"a", "b", "c"})
        cache.put(key, key);
    int visits = 0;
    cache.each([&](std::string_view key, std::string_view value) { visits += key == value; });
    cache.each([&](std::string_view, std::string_view) { return ++visits < 5; });
    REQUIRE(visits == 5);
    REQUIRE(throws<std::domain_error>(
        [&] { cache.each([](auto, auto) { throw std::domain_error("visit"); }); }));
    cache.clear();
    REQUIRE(statistic("locked_bytes") == 0);
}

void put_built_replaces_and_an_exception_leaves_no_value()
{
    purgeable::cache cache;
    cache.put("k", "old");
    cache.put_built("k", [](purgeable::build build) { copy_to(build, "new"); });
    REQUIRE(cache.get("k").view() == "new");
    REQUIRE(throws<std::domain_error>(
        [&] { cache.put_built("k", [](purgeable::build) { throw std::domain_error("build"); }); }));
    REQUIRE(!cache.get("k"));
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
    RUN(a_thread_can_be_cancelled_in_a_builder_or_a_rebuild);
    RUN(a_lifetime_of_zero_or_less_is_over_at_once);
    RUN(an_update_that_loses_is_false_and_one_that_fails_throws);
    RUN(get_many_gives_a_ref_for_each_key);
    RUN(each_ends_at_false_or_an_exception);
    RUN(put_built_replaces_and_an_exception_leaves_no_value);
    configure("background", "off");
    RUN(an_exception_from_the_eviction_callback_comes_out_and_loses_nothing);
    RUN(an_exception_from_an_objects_callback_leaks_no_hold);
    REQUIRE(statistic("misuses") == 0);
    return 0;
} catch (const std::exception &error) {
    fail_at(__FILE__, __LINE__, error.what());
}
