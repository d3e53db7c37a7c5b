/* Limits on the address space. Each test has a child, since Criterion needs room to report. */
#include <sys/mman.h>
#include <sys/resource.h>

#include "unit/cache_helpers.h"
#include "unit/system/stock.h"

static void set_up(void)
{
    skip_if_sanitized();
    leave_alone();
}

TestSuite(addresses, .timeout = 120, .init = set_up);

#define VALUE (60 * KIB)

static void limit_address_space(uint64_t room)
{
    const struct rlimit limit = {status_field("VmSize") * KIB + room, RLIM_INFINITY};
    REQUIRE(setrlimit(RLIMIT_AS, &limit) == 0);
}

static bool can_map(size_t size)
{
    void *const mapped =
        mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return mapped != MAP_FAILED && munmap(mapped, size) == 0;
}

static purgeable_cache *cache_of(uint64_t bytes)
{
    purgeable_cache *const cache = purgeable_cache_create("test");
    put_range(cache, 0, bytes / VALUE, VALUE);
    return cache;
}

static void be_refused(void *system_pressure)
{
    void *const locked = purgeable_malloc(MIB);
    pattern_fill(locked, MIB, 1);
    stock_add(8 * MIB);
    purgeable_cache *const cache = cache_of(8 * MIB);
    limit_address_space(16 * MIB);
    configure("system_pressure", system_pressure);
    errno = 0;
    REQUIRE(!purgeable_malloc(GIB) && errno == ENOMEM);
    REQUIRE(stock_left() == 8 * MIB && purgeable_cache_count(cache) == 8 * MIB / VALUE);
    REQUIRE(statistic("reclaims_failure") == 2 && pattern_holds(locked, MIB, 1));
    REQUIRE(purgeable_malloc(4 * KIB));
}

Test(addresses, a_request_that_nothing_could_satisfy_costs_nothing)
{
    cr_assert_eq(status_of_child(be_refused, (char[]){"off"}), 0);
    cr_assert_eq(status_of_child(be_refused, (char[]){"on"}), 0);
}

static void take_from_cache(void *unused)
{
    (void)unused;
    stock_add(8 * MIB);
    purgeable_cache *const cache = cache_of(96 * MIB);
    limit_address_space(16 * MIB);
    REQUIRE(purgeable_malloc(48 * MIB));
    REQUIRE(stock_left() == 8 * MIB && purgeable_cache_count(cache) > 16 * MIB / VALUE);
}

Test(addresses, a_refused_request_gets_them_from_a_cache_and_not_from_regions)
{
    cr_assert_eq(status_of_child(take_from_cache, NULL), 0);
}

static void take_from_cached_regions(void *unused)
{
    purgeable_cache *const cache = purgeable_cache_create("test");
    limit_address_space(64 * MIB);
    for (uint64_t key = 0; key < 64; key++) {
        purgeable_region *const region = purgeable_region_create(4 * MIB);
        REQUIRE(region && purgeable_cache_put_region(cache, &key, sizeof key, region, 0) == 0);
    }
    REQUIRE(!unused && purgeable_cache_count(cache) >= 4);
}

Test(addresses, regions_that_a_cache_owns_give_theirs_up)
{
    cr_assert_eq(status_of_child(take_from_cached_regions, NULL), 0);
}

static void unmap_ballast(purgeable_pressure cause, size_t shortfall, void *ballast)
{
    (void)shortfall;
    REQUIRE(cause == PURGEABLE_PRESSURE_FAILURE && munmap(ballast, GIB) == 0);
}

static void be_refused_once(void *unused)
{
    (void)unused;
    stock_add(MIB);
    void *const ballast = mmap(NULL, GIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(purgeable_add_pressure_callback(unmap_ballast, ballast) == 0);
    limit_address_space(16 * MIB);
    REQUIRE(purgeable_malloc(256 * MIB));
    REQUIRE(statistic("reclaims_failure") == 1);
}

Test(addresses, the_retry_succeeds_once_there_is_room)
{
    cr_assert_eq(status_of_child(be_refused_once, NULL), 0);
}

static void fill_up(void *resource)
{
    const bool all = *(const int *)resource == RLIMIT_AS;
    const struct rlimit limit = {status_field(all ? "VmSize" : "VmData") * KIB + 200 * MIB,
                                 RLIM_INFINITY};
    REQUIRE(setrlimit(all ? RLIMIT_AS : RLIMIT_DATA, &limit) == 0);
    configure("system_pressure", "on");
    purgeable_cache *const cache = cache_of(400 * MIB);
    REQUIRE(statistic("reclaims_failure") == 0 && can_map(32 * MIB));
    REQUIRE(purgeable_cache_count(cache) > 100 * MIB / VALUE);
    purgeable_cache_destroy(cache);
    (void)purgeable_reclaim(SIZE_MAX);
    REQUIRE(can_map(180 * MIB));
}

Test(addresses, a_cache_leaves_room_under_a_limit_and_gives_all_back)
{
    cr_assert_eq(status_of_child(fill_up, &(int){RLIMIT_AS}), 0);
    cr_assert_eq(status_of_child(fill_up, &(int){RLIMIT_DATA}), 0);
}
