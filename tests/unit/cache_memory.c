/* The cache under pressure, and the memory that it takes. */
#include <unistd.h>

#include "unit/cache_helpers.h"

SUITE(cache_memory);

Test(cache_memory, cold_go_and_hot_stay_though_they_were_neighbours, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("neighbours");
    put_range(cache, 0, 100000, 200);
    cr_assert_eq(count_present(cache, 0, 100000, 10, 200), 10000);
    const uint64_t before = cache_statistic(cache, "memory_bytes");
    while (cache_statistic(cache, "memory_bytes") > before / 3)
        cr_assert_gt(purgeable_reclaim(MIB), 0);
    cr_assert_eq(count_present(cache, 0, 100000, 10, 200), 10000);
    cr_assert_lt(purgeable_cache_count(cache), 35000);
    cr_assert_eq(cache_statistic(cache, "evictions_pressure"),
                 100000 - purgeable_cache_count(cache));
}

Test(cache_memory, gives_way_even_when_every_entry_is_hot, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("hot");
    put_range(cache, 0, 50000, 200);
    for (int round = 0; round < 3; round++)
        cr_assert_eq(count_present(cache, 0, 50000, 1, 200), 50000);
    const uint64_t before = cache_statistic(cache, "memory_bytes");
    (void)purgeable_reclaim(1);
    cr_assert_geq(purgeable_reclaim(2 * MIB), 2 * MIB);
    cr_assert_leq(cache_statistic(cache, "memory_bytes"), before - MIB);
    cr_assert_gt(purgeable_cache_count(cache), 35000);
}

Test(cache_memory, full_reclaim_returns_the_entries_and_the_index, .init = leave_alone)
{
    skip_if_sanitized();
    purgeable_cache *const cache = purgeable_cache_create("full");
    const uint64_t before = rss_bytes();
    put_range(cache, 0, 400000, 8);
    cr_assert_gt(rss_bytes(), before + 12 * MIB);
    cr_assert_gt(purgeable_reclaim(SIZE_MAX), 10 * MIB);
    cr_assert_eq(purgeable_cache_count(cache), 0);
    cr_assert_lt(rss_bytes(), before + 2 * MIB);
}

Test(cache_memory, index_shrinks_when_keys_are_removed, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("shrink");
    put_range(cache, 0, 200000, 8);
    const uint64_t index = cache_statistic(cache, "index_bytes");
    const uint64_t memory = cache_statistic(cache, "memory_bytes");
    cr_assert_leq(index, 200000 * 16);
    for (uint64_t key = 0; key < 200000; key++)
        REQUIRE(key % 20 == 0 || remove_key(cache, key));
    cr_assert_lt(cache_statistic(cache, "index_bytes"), index / 8);
    cr_assert_lt(cache_statistic(cache, "memory_bytes"), memory / 4);
    cr_assert_eq(count_present(cache, 0, 200000, 1, 8), 10000);
}

Test(cache_memory, rewriting_a_fixed_set_of_keys_does_not_grow_it, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("rewrite");
    put_range(cache, 0, 20000, 200);
    const uint64_t filled = cache_statistic(cache, "memory_bytes");
    uint64_t random = 1;
    /* A few keys are never rewritten, and keep every old segment from emptying by itself. */
    for (size_t round = 0; round < 400000; round++) {
        const uint64_t key = random_below(&random, round % 2 ? 20000 : 500);
        if (key % 50 != 0)
            put_pattern(cache, key, 200, key, 1);
    }
    cr_assert_leq(statistic("unlocked_bytes") + statistic("locked_bytes"),
                  filled * 3 / 2 + MIB / 2);
    cr_assert_eq(count_present(cache, 0, 20000, 1, 200), 20000);
}

Test(cache_memory, held_ref_pins_little_more_than_its_entry, .init = leave_alone)
{
    const size_t page = (size_t)getpagesize();
    purgeable_cache *const cache = purgeable_cache_create("pins");
    purgeable_ref refs[50];
    put_range(cache, 0, 50000, 100);
    for (uint64_t i = 0; i < COUNT_OF(refs); i++)
        refs[i] = hold(cache, i * 1000);
    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert_leq(statistic("locked_bytes"), COUNT_OF(refs) * 2 * page);
    cr_assert_leq(statistic("unlocked_bytes"), 128 * KIB);
    size_t beside = 0;
    for (uint64_t i = 0; i < COUNT_OF(refs); i++) {
        cr_assert(pattern_holds(refs[i].data, 100, i * 1000));
        const char *const start = (const char *)refs[i].data - (uintptr_t)refs[i].data % page;
        beside += resident_pages(start + 2 * page, page);
    }
    /* With larger pages, that one is in another segment. */
    if (page <= 16 * KIB)
        cr_assert_lt(beside, COUNT_OF(refs) / 4);
}

Test(cache_memory, empty_cache_costs_a_few_kibibytes, .init = leave_alone)
{
    skip_if_sanitized();
    purgeable_cache_destroy(purgeable_cache_create("first"));
    const uint64_t before = rss_bytes();
    for (int i = 0; i < 2000; i++)
        REQUIRE(purgeable_cache_create("empty"));
    cr_assert_lt((rss_bytes() - before) / 2000, 6 * KIB);
}

static size_t burst_size;

static void put_burst(size_t index, void *cache)
{
    put_range(cache, index << 32, (index << 32) + 40 * MIB / burst_size, burst_size);
}

Test(cache_memory, burst_of_puts_cannot_outrun_the_reclaimer, .init = leave_alone)
{
    skip_if_sanitized();
    const uint64_t threshold = rss_bytes() + 32 * MIB;
    configure_number("rss_threshold", threshold);
    purgeable_cache *const cache = purgeable_cache_create("burst");
    reset_peak_rss();
    for (burst_size = 500; burst_size <= 50000; burst_size *= 100)
        run_threads(2, put_burst, cache);
    /* Each thread also fills a segment of 64 pages between two looks. */
    cr_assert_leq(peak_rss_bytes(), threshold + 4 * MIB + 2 * (2 * rss_lag()));
    cr_assert_gt(cache_statistic(cache, "bytes"), 20 * MIB);
}

Test(cache_memory, idle_cache_gives_before_a_busy_one, .init = leave_alone)
{
    purgeable_cache *const busy = purgeable_cache_create("busy");
    purgeable_cache *const idle = purgeable_cache_create("idle");
    put_range(busy, 0, 20000, 400);
    put_range(idle, 0, 20000, 400);
    sleep_for(300 * MILLISECOND);
    cr_assert_eq(count_present(busy, 0, 20000, 1, 400), 20000);
    while (purgeable_cache_count(idle) > 10000)
        cr_assert_gt(purgeable_reclaim(MIB), 0);
    cr_assert_eq(purgeable_cache_count(busy), 20000);
}

Test(cache_memory, regions_in_a_cache_do_not_shield_its_other_entries, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("mixed");
    for (uint64_t key = 1000000; key < 1003000; key++) {
        purgeable_region *const region = purgeable_region_create(1);
        REQUIRE(purgeable_region_lock(region));
        REQUIRE(purgeable_cache_put_region(cache, &key, sizeof key, region, 0) == 0);
    }
    put_range(cache, 0, 2000, 1000);
    const uint64_t before = cache_statistic(cache, "memory_bytes");
    while (cache_statistic(cache, "memory_bytes") > before / 2)
        cr_assert_gt(purgeable_reclaim(256 * KIB), 0);
    cr_assert_gt(purgeable_cache_count(cache), 3000);
}

Test(cache_memory, offered_entries_come_back_whole_or_are_misses, .init = leave_alone)
{
    need_page_out();
    purgeable_cache *const cache = purgeable_cache_create("kernel");
    put_range(cache, 0, 10000, 100);
    put_pattern(cache, 20000, MIB, 1, 1);
    purgeable_ref small = hold(cache, 5000), large = hold(cache, 20000);
    const char *const taken[] = {small.data, (const char *)large.data + MIB / 2};
    purgeable_cache_release(&small);
    purgeable_cache_release(&large);

    cr_assert_eq(purgeable_offer(), cache_statistic(cache, "memory_bytes"));
    cr_assert_eq(statistic("unlocked_bytes"), 0);
    cr_assert(force_out(taken[0]) && force_out(taken[1]));
    cr_assert_not(has_pattern(cache, 20000, MIB, 1));
    cr_assert_not(has_pattern(cache, 5000, 100, 5000));
    const size_t present = count_present(cache, 0, 10000, 1, 100);
    cr_assert_gt(present, 9000);
    cr_assert_eq(purgeable_cache_count(cache), present);
    cr_assert_eq(cache_statistic(cache, "cost"), present);
    cr_assert_eq(cache_statistic(cache, "evictions_discarded"), 10001 - present);

    put_range(cache, 0, 10000, 100);
    cr_assert_eq(purgeable_cache_count(cache), 10000);
    cr_assert_eq(count_present(cache, 0, 10000, 1, 100), 10000);
}

Test(cache_memory, kernel_takes_the_pages_beside_a_held_entry_and_not_its_own, .init = leave_alone)
{
    need_page_out();
    const size_t page = (size_t)getpagesize();
    if (page > 16 * KIB)
        cr_skip_test("a segment has too few pages of this size");
    purgeable_cache *const cache = purgeable_cache_create("beside");
    put_range(cache, 0, 400, 100);
    purgeable_ref ref = hold(cache, 0);
    cr_assert_gt(purgeable_offer(), 0);
    cr_assert(force_out((const char *)ref.data + 2 * page));
    cr_assert(page_out(ref.data, 100));
    cr_assert_not(has_pattern(cache, 1, 100, 1));
    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert(pattern_holds(ref.data, 100, 0));
    purgeable_cache_release(&ref);
}

Test(cache_memory, idle_segments_are_offered_by_the_thread)
{
    configure("offer_after", "40ms");
    purgeable_cache *const cache = purgeable_cache_create("idle");
    put_range(cache, 0, 5000, 100);
    cr_assert(EVENTUALLY(statistic("offered_bytes") == cache_statistic(cache, "memory_bytes")));
    cr_assert_eq(count_present(cache, 0, 5000, 1, 100), 5000);
    cr_assert_gt(statistic("take_backs"), 0);
}

Test(cache_memory, put_after_hot_entries_were_moved_evicts_nothing, .init = leave_alone)
{
    skip_if_sanitized();
    purgeable_cache *const cache = purgeable_cache_create("moved");
    put_range(cache, 0, 10000, 1000);
    configure_number("rss_threshold", rss_bytes() + 8 * MIB);
    for (int round = 0; round < 5; round++) {
        (void)count_present(cache, 0, 10000, 1, 1000);
        (void)purgeable_reclaim(MIB);
    }
    const size_t before = purgeable_cache_count(cache);
    put_range(cache, 20000, 20100, 1000);
    cr_assert_eq(purgeable_cache_count(cache), before + 100);
}

Test(cache_memory, ref_to_an_old_value_does_not_shield_the_new_one, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("shield");
    put_range(cache, 0, 1, 1);
    purgeable_ref ref = hold(cache, 0);
    put_range(cache, 0, 1, MIB);
    cr_assert_geq(purgeable_reclaim(SIZE_MAX), MIB);
    cr_assert_eq(purgeable_cache_count(cache), 0);
    purgeable_cache_release(&ref);
}

Test(cache_memory, value_over_a_kibibyte_takes_at_most_15_percent_more, .init = leave_alone)
{
    const size_t page = (size_t)getpagesize();
    const size_t sizes[] = {1025,          4100,     7300,     8200,          12400,
                            page * 64 / 9, page * 8, page * 9, page * 16 + 1, page * 32 + 1};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        const size_t count = 8192 * page / sizes[i];
        purgeable_cache *const cache = purgeable_cache_create("sizes");
        put_range(cache, 0, count, sizes[i]);
        const uint64_t bytes =
            cache_statistic(cache, "memory_bytes") + cache_statistic(cache, "index_bytes");
        cr_assert_leq(bytes, count * sizes[i] * 115 / 100, "values of %zu bytes", sizes[i]);
        purgeable_cache_destroy(cache);
    }
}

Test(cache_memory, object_takes_at_most_64_bytes_more, .init = leave_alone)
{
    skip_if_sanitized();
    purgeable_cache *const cache = purgeable_cache_create("objects");
    const purgeable_object_type *const type = purgeable_object_type_create(NULL);
    const uint64_t count = 1000000, before = rss_bytes();
    for (uint64_t key = 0; key < count; key++)
        REQUIRE(purgeable_cache_put_object(cache, &key, 8, cache, 200, type, 200) == 0);
    cr_assert_leq(rss_bytes() - before, count * 64);
}

Test(cache_memory, put_into_a_hot_cache_moves_little_more_than_it_evicts, .init = leave_alone)
{
    enum {
        COUNT = 30000
    };
    static const void *addresses[COUNT];
    purgeable_cache *const cache = purgeable_cache_create("hot");
    purgeable_cache_set_cost_limit(cache, COUNT);
    put_range(cache, 0, COUNT, 1000);
    for (uint64_t key = 0; key < 3 * (uint64_t)COUNT; key++) {
        purgeable_ref ref = hold(cache, key % COUNT);
        addresses[key % COUNT] = ref.data;
        purgeable_cache_release(&ref);
    }
    put_pattern(cache, COUNT, 10, 1, 100);
    size_t unmoved = 0;
    for (uint64_t key = 0; key < COUNT; key++) {
        purgeable_ref ref;
        unmoved += purgeable_cache_get(cache, &key, sizeof key, &ref) && ref.data == addresses[key];
        purgeable_cache_release(&ref);
    }
    cr_assert_geq(unmoved, COUNT - 1000);
}

Test(cache_memory, making_room_in_a_hot_cache_does_not_raise_the_peak, .init = leave_alone)
{
    skip_if_sanitized();
    const uint64_t count = 64000;
    purgeable_cache *const cache = purgeable_cache_create("peak");
    purgeable_cache_set_cost_limit(cache, count);
    put_range(cache, 0, count, 1000);
    for (unsigned pass = 0; pass < 2; pass++)
        cr_assert_eq(count_present(cache, 0, count, 1, 1000), count);
    const uint64_t before = rss_bytes();
    reset_peak_rss();
    put_pattern(cache, count, MIB, 1, MIB / 1000);
    purgeable_cache_set_cost_limit(cache, count / 2);
    cr_assert_leq(peak_rss_bytes(), before + 8 * MIB);
}

Test(cache_memory, small_requests_on_a_hot_cache_free_what_they_report, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("net");
    put_range(cache, 0, 20000, 1000);
    cr_assert_eq(count_present(cache, 0, 20000, 1, 1000), 20000);
    const uint64_t before = cache_statistic(cache, "memory_bytes");
    for (int request = 0; request < 50; request++)
        (void)purgeable_reclaim(64 * KIB);
    cr_assert_geq(statistic("discarded_bytes"), 2 * MIB);
    cr_assert_leq(statistic("discarded_bytes"),
                  before - cache_statistic(cache, "memory_bytes") + 64 * KIB);
}
