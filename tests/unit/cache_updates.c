/* Add, and replace if unchanged. */
#include <stdatomic.h>
#include <string.h>

#include "unit/cache_helpers.h"
#include "unit/clocks.h"

SUITE(cache_updates);

static char value[200000];

static int add(purgeable_cache *cache, uint64_t key, size_t size, uint64_t seed, uint64_t cost)
{
    pattern_fill(value, size, seed);
    return purgeable_cache_add(cache, &key, sizeof key, value, size, cost);
}

static int replace(purgeable_cache *cache, uint64_t key, const purgeable_ref *expected,
                   uint64_t seed, uint64_t cost)
{
    pattern_fill(value, 100, seed);
    return purgeable_cache_replace(cache, &key, sizeof key, expected, value, 100, cost);
}

Test(cache_updates, add_stores_only_where_there_is_no_value, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("add");
    for (size_t size = 20; size <= sizeof value; size *= 10) {
        cr_assert_eq(purgeable_cache_add_for(cache, &size, 8, "", 0, 1, HOUR), 0);
        (void)purgeable_offer();
        assert_fails(add(cache, size, size, 1, 1) != 0, EEXIST);
        suspend_for(HOUR);
        cr_assert_eq(add(cache, size, size, 2, 1), 0);
        assert_fails(add(cache, size, size, 3, 1) != 0, EEXIST);
        cr_assert(has_pattern(cache, size, size, 2));
    }
    cr_assert_eq(cache_statistic(cache, "evictions_expired"), 5);
}

Test(cache_updates, replace_needs_the_very_value_that_was_read, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("replace");
    for (size_t size = 20; size <= sizeof value; size *= 10) {
        put_pattern(cache, 1, size, 1, size);
        put_pattern(cache, 2, size, 1, size);
        purgeable_ref first = hold(cache, 1);
        assert_fails(replace(cache, 2, &first, 2, 1) != 0, ESTALE);
        put_pattern(cache, 1, size, 1, size);
        assert_fails(replace(cache, 1, &first, 2, 1) != 0, ESTALE);
        purgeable_ref second = hold(cache, 1);
        cr_assert_eq(replace(cache, 1, &second, 3, 1), 0);
        assert_fails(replace(cache, 1, &second, 4, 1) != 0, ESTALE);
        cr_assert(has_pattern(cache, 1, 100, 3) && pattern_holds(second.data, size, 1));
        cr_assert(remove_key(cache, 1));
        assert_fails(replace(cache, 1, &second, 4, 1) != 0, ENOENT);
        purgeable_cache_release(&first);
        purgeable_cache_release(&second);
    }
}

Test(cache_updates, replace_takes_the_place_of_a_region, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("region");
    (void)put_patterned_region(cache, 1, MIB);
    purgeable_ref ref = hold(cache, 1);
    cr_assert_eq(replace(cache, 1, &ref, 2, 1), 0);
    cr_assert(has_pattern(cache, 1, 100, 2) && pattern_holds(ref.data, MIB, 1));
    purgeable_cache_release(&ref);
    cr_assert_eq(statistic("regions"), 0);
}

Test(cache_updates, replace_keeps_the_deadline_unless_it_gives_one, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("deadlines");
    put_range_for(cache, 0, 3, 8, 2 * HOUR);
    purgeable_cache_set_ttl(cache, 10 * HOUR);
    suspend_for(HOUR);
    purgeable_ref refs[] = {hold(cache, 0), hold(cache, 1), hold(cache, 2)};
    const uint64_t key = 1;
    cr_assert_eq(replace(cache, 0, &refs[0], 0, 1), 0);
    cr_assert_eq(purgeable_cache_replace_for(cache, &key, 8, &refs[1], value, 100, 1, 2 * HOUR), 0);
    suspend_for(HOUR);
    cr_assert(!has_pattern(cache, 0, 100, 0) && has_pattern(cache, 1, 100, 0));
    assert_fails(replace(cache, 2, &refs[2], 0, 1) != 0, ENOENT);
    suspend_for(HOUR);
    cr_assert_not(has_pattern(cache, 1, 100, 0));
}

Test(cache_updates, failure_leaves_the_key_as_it_was, .init = leave_alone)
{
    capture_log();
    purgeable_cache *const cache = purgeable_cache_create("a"), *const other =
                                                                    purgeable_cache_create("b");
    const uint64_t key = 1;
    purgeable_cache_set_cost_limit(cache, 10);
    put_range(cache, 0, 5, 8);
    put_range(other, 0, 5, 8);
    purgeable_ref ref = hold(cache, key), foreign = hold(other, key), empty = {0};
    assert_fails(replace(cache, key, &ref, 2, 11) != 0, E2BIG);
    assert_fails(add(cache, 9, 8, 2, 11) != 0, E2BIG);
    assert_fails(purgeable_cache_replace(cache, &key, 8, &ref, value, SIZE_MAX, 1) != 0, E2BIG);
    assert_fails(purgeable_cache_add(cache, &key, 8, value, SIZE_MAX, 1) != 0, E2BIG);
    const purgeable_ref *const wrong[] = {&foreign, &empty, NULL};
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        assert_fails(replace(cache, key, wrong[i], 2, 1) != 0, EINVAL);
        assert_logged("no value of this cache");
    }
    assert_fails(purgeable_cache_add(cache, &key, 8, NULL, 1, 1) != 0, EINVAL);
    assert_fails(add(NULL, key, 8, 2, 1) != 0, EINVAL);
    assert_fails(replace(NULL, key, &ref, 2, 1) != 0, EINVAL);
    cr_assert_eq(count_present(cache, 0, 5, 1, 8), 5);
    purgeable_cache_set_cost_limit(cache, 0);
    assert_fails(replace(cache, key, &ref, 2, UINT64_MAX) != 0, EOVERFLOW);
    cr_assert_eq(count_present(cache, 0, 5, 1, 8), 5);
}

Test(cache_updates, replace_follows_an_entry_that_has_been_moved, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("moved");
    put_range(cache, 0, 20000, 100);
    purgeable_ref refs[] = {hold(cache, 0), hold(cache, 10)};
    for (uint64_t key = 0; key < 20000; key++)
        REQUIRE(key % 10 == 0 || remove_key(cache, key));
    for (uint64_t i = 0; i < 2; i++) {
        purgeable_ref now = hold(cache, 10 * i);
        cr_assert_neq(now.data, refs[i].data);
        purgeable_cache_release(&now);
    }
    cr_assert_eq(replace(cache, 0, &refs[0], 7, 1), 0);
    assert_fails(replace(cache, 0, &refs[0], 8, 1) != 0, ESTALE);
    put_pattern(cache, 20, 100, 10, 1);
    assert_fails(replace(cache, 20, &refs[1], 8, 1) != 0, ESTALE);
}

Test(cache_updates, replace_that_needs_room_evicts_others_and_not_its_key, .init = leave_alone)
{
    for (uint64_t count = 2; count <= 20000; count *= 10) {
        for (uint64_t key = 0; key < count; key += count - 1) {
            purgeable_cache *const cache = purgeable_cache_create("room");
            purgeable_cache_set_cost_limit(cache, count);
            put_range(cache, 0, count, 8);
            if (count == 20000)
                add_stripe(cache);
            purgeable_ref ref = hold(cache, key);
            cr_assert_eq(replace(cache, key, &ref, 1, count), 0, "%zu of %zu", key, count);
            cr_assert(has_pattern(cache, key, 100, 1) && purgeable_cache_count(cache) == 1);
            purgeable_cache_release(&ref);
            purgeable_cache_destroy(cache);
        }
    }
}

#define THREADS UINT64_C(4)
#define INCREMENTS 5000

static _Atomic uint64_t evicted_counts;

/* Whatever a counter had reached when it was evicted is still part of the sum. */
static void keep_the_sum(purgeable_cache *cache, const void *key, size_t key_size,
                         const void *count, size_t size, purgeable_eviction reason, void *unused)
{
    REQUIRE(cache && key && !unused);
    if (key_size == 1 && size == 8 && reason != PURGEABLE_EVICTED_REPLACED)
        evicted_counts += *(const uint64_t *)count;
}

static void increment(purgeable_cache *cache)
{
    for (int failed = 1; failed;) {
        purgeable_ref ref;
        const bool found = purgeable_cache_get(cache, "n", 1, &ref);
        const uint64_t next = found ? *(const uint64_t *)ref.data + 1 : 1;
        failed = found ? purgeable_cache_replace(cache, "n", 1, &ref, &next, 8, next % 500)
                       : purgeable_cache_add(cache, "n", 1, &next, 8, 1);
        REQUIRE(!failed || (found ? errno == ESTALE || errno == ENOENT : errno == EEXIST));
        purgeable_cache_release(&ref);
    }
}

static void count_among_puts(size_t index, void *cache)
{
    uint64_t random = index;
    for (int i = 0; i < INCREMENTS; i++) {
        increment(cache);
        put_pattern(cache, random_below(&random, 20000), 200, 1, 1);
        if (i % 1000 == 999)
            (void)purgeable_reclaim(64 * KIB);
    }
}

static void check_counter(size_t count_limit, uint64_t cost_limit)
{
    purgeable_cache *const cache = purgeable_cache_create("counter");
    put_range(cache, 0, 20000, 200);
    add_stripe(cache);
    purgeable_cache_set_eviction_callback(cache, keep_the_sum, NULL);
    purgeable_cache_set_count_limit(cache, count_limit);
    purgeable_cache_set_cost_limit(cache, cost_limit);
    run_threads(THREADS, count_among_puts, cache);
    purgeable_cache_clear(cache);
    cr_assert_eq(evicted_counts, THREADS * INCREMENTS);
}

Test(cache_updates, counter_is_exact_under_compaction, .init = leave_alone)
{
    check_counter(0, 0);
}

Test(cache_updates, counter_is_exact_under_a_count_limit, .init = leave_alone)
{
    check_counter(3, 0);
}

Test(cache_updates, counter_is_exact_as_its_cost_grows_under_a_limit, .init = leave_alone)
{
    check_counter(0, 500);
}

static atomic_uint winners;

static void add_all(size_t index, void *cache)
{
    for (uint64_t key = 0; key < 30000; key++)
        winners += purgeable_cache_add(cache, &key, 8, &index, sizeof index, 1) == 0;
}

Test(cache_updates, one_of_racing_adds_wins, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("race");
    put_range_for(cache, 0, 15000, 8, HOUR);
    add_stripe(cache);
    suspend_for(HOUR);
    run_threads(THREADS, add_all, cache);
    cr_assert_eq(winners, 30000);
}
