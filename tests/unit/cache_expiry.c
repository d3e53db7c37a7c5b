/* What has expired is never found. Its memory is the subject of cache_expiry_memory.c. */
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

#include "unit/cache_helpers.h"
#include "unit/clocks.h"

SUITE(cache_expiry);

static const size_t sizes[] = {0, 100, 20000, 65533, 65534, 200000};

Test(cache_expiry, entries_of_every_shape_last_for_their_lifetime, .init = leave_alone)
{
    static const size_t key_sizes[] = {0, 1, 8, 16, 17, 32759, 32767, 32768, 32769, 32776, 65544};
    static char key[65544], value[200000];
    purgeable_cache *const cache = purgeable_cache_create("shapes");
    pattern_fill(key, sizeof key, 1);
    for (size_t shape = 0; shape < 2 * COUNT_OF(sizes); shape++) {
        const size_t size = sizes[shape / 2];
        pattern_fill(value, size, shape);
        for (size_t i = 0; i < COUNT_OF(key_sizes); i++)
            REQUIRE(purgeable_cache_put_for(cache, key, key_sizes[i], value, size,
                                            shape % 2 ? 70000 : 1, (i + 1) * HOUR) == 0);
        for (size_t hours = 0; hours <= COUNT_OF(key_sizes); hours++) {
            for (size_t i = 0; i < COUNT_OF(key_sizes); i++) {
                purgeable_ref ref;
                cr_assert_eq(purgeable_cache_get(cache, key, key_sizes[i], &ref), i >= hours);
                cr_assert(i >= hours ? ref.size == size && (uintptr_t)ref.data % 8 == 0 &&
                                           pattern_holds(ref.data, size, shape)
                                     : errno == ENOENT && !ref.data);
                purgeable_cache_release(&ref);
            }
            suspend_for(HOUR);
        }
    }
    purgeable_cache_expire(cache);
    cr_assert_eq(cache_statistic(cache, "evictions_expired"),
                 2 * COUNT_OF(sizes) * COUNT_OF(key_sizes));
    cr_assert_eq(cache_statistic(cache, "bytes") + cache_statistic(cache, "cost"), 0);
}

Test(cache_expiry, caches_lifetime_is_for_later_entries_without_their_own, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("usual");
    put_range(cache, 0, 1, 8);
    purgeable_cache_set_ttl(cache, HOUR);
    put_range_for(cache, 1, 2, 8, 0);
    put_range_for(cache, 2, 3, 8, UINT64_MAX);
    put_range_for(cache, 3, 4, 8, 2 * HOUR);
    put_range(cache, 4, 5, 8);
    cr_assert_eq(purgeable_cache_add(cache, "added", 5, NULL, 0, 0), 0);
    purgeable_cache_set_ttl(cache, 0);
    put_range(cache, 5, 6, 8);
    suspend_for(HOUR);
    cr_assert_eq(count_present(cache, 0, 6, 1, 8), 5);
    cr_assert_not(has_pattern(cache, 4, 8, 4));
    cr_assert_eq(purgeable_cache_count(cache), 7);
    purgeable_cache_expire(cache);
    cr_assert_eq(purgeable_cache_count(cache), 5);
    suspend_for(100000 * HOUR);
    cr_assert_eq(count_present(cache, 0, 6, 1, 8), 4);
}

Test(cache_expiry, put_starts_a_new_lifetime_and_a_hit_does_not, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("anew");
    put_range_for(cache, 0, 2, 8, 2 * HOUR);
    suspend_for(HOUR);
    purgeable_ref held = hold(cache, 0);
    put_range_for(cache, 1, 2, 8, 2 * HOUR);
    suspend_for(HOUR);
    cr_assert(!has_pattern(cache, 0, 8, 0) && has_pattern(cache, 1, 8, 1));
    cr_assert_eq(cache_statistic(cache, "misses"), 1);
    assert_fails(!remove_key(cache, 0), ENOENT);
    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert(pattern_holds(held.data, 8, 0));
    purgeable_cache_release(&held);
}

Test(cache_expiry, wall_clock_neither_revives_nor_ends_anything, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("wall");
    put_range_for(cache, 0, 100, 8, HOUR);
    put_range_for(cache, 100, 200, 8, 2 * HOUR);
    cr_assert_eq(count_present(cache, 0, 200, 1, 8), 200);
    suspend_for(HOUR);
    cr_assert_eq(count_present(cache, 0, 200, 1, 8), 100);
    set_wall_clock_back(HOUR);
    cr_assert_eq(count_present(cache, 0, 200, 1, 8), 100);
    set_wall_clock_back(-24 * HOUR);
    cr_assert_eq(count_present(cache, 0, 200, 1, 8), 100);
}

Test(cache_expiry, deadline_within_a_tick_is_kept_exactly, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("tick");
    pass_within_a_tick(0);
    put_range_for(cache, 0, 1, 8, 5 * MILLISECOND);
    (void)has_pattern(cache, 0, 8, 0);
    pass_within_a_tick(5 * MILLISECOND);
    cr_assert_not(has_pattern(cache, 0, 8, 0));
}

Test(cache_expiry, lifetime_survives_moves_offers_and_stripes, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("moves");
    put_range_for(cache, 0, 20000, 100, HOUR);
    add_stripe(cache);
    put_range_for(cache, 20000, 40000, 100, 2 * HOUR);
    for (uint64_t key = 0; key < 40000; key++)
        REQUIRE(key % 4 == 0 || remove_key(cache, key));
    cr_assert_gt(purgeable_offer(), 0);
    suspend_for(HOUR);
    purgeable_cache_expire(cache);
    cr_assert_eq(purgeable_cache_count(cache), 5000);
    cr_assert_eq(count_present(cache, 20000, 40000, 4, 100), 5000);
    cr_assert_gt(purgeable_offer(), 0);
    suspend_for(HOUR);
    cr_assert_eq(count_present(cache, 0, 40000, 4, 100), 0);
    purgeable_cache_expire(cache);
    cr_assert_eq(cache_statistic(cache, "memory_bytes"), 0);
}

static atomic_uint destroyed, told;

static void count_destruction(void *object)
{
    REQUIRE(object == &destroyed);
    destroyed++;
}

Test(cache_expiry, regions_and_objects_expire_and_are_destroyed, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("objects");
    purgeable_object_type *const type = purgeable_object_type_create(count_destruction);
    purgeable_cache_set_ttl(cache, HOUR);
    purgeable_cache_set_evicts_discarded(cache, false);
    purgeable_region_set_rebuild(put_patterned_region(cache, 0, MIB), pattern_rebuild, NULL);
    for (uint64_t key = 1; key < 3; key++)
        REQUIRE(purgeable_cache_put_object(cache, &key, 8, &destroyed, MIB, type, key << 15) == 0);
    purgeable_ref held = hold(cache, 2), ref;
    cr_assert(has_pattern(cache, 0, MIB, 0));
    suspend_for(HOUR);
    for (uint64_t key = 0; key < 3; key++) {
        assert_fails(!purgeable_cache_get(cache, &key, 8, &ref), ENOENT);
        assert_fails(!purgeable_cache_peek(cache, &key, 8, &ref), ENOENT);
    }
    purgeable_cache_expire(cache);
    cr_assert(destroyed == 1 && statistic("regions") == 0);
    purgeable_cache_release(&held);
    cr_assert_eq(destroyed, 2);
}

/* The context, if any, is the thread's to end at the first call. */
static void put_back(purgeable_cache *cache, const void *key, size_t key_size, const void *value,
                     size_t value_size, purgeable_eviction reason, void *ends)
{
    uint64_t number;
    memcpy(&number, key, key_size);
    REQUIRE(reason == PURGEABLE_EVICTED_EXPIRED && pattern_holds(value, value_size, number));
    put_range_for(cache, number + 10000, number + 10001, 8, 0);
    purgeable_cache_expire(cache);
    if (told++ == 0 && ends)
        pthread_exit(NULL);
}

static void expire(size_t index, void *cache)
{
    REQUIRE(index == 0);
    purgeable_cache_expire(cache);
}

Test(cache_expiry, callback_is_told_once_however_the_entry_goes, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("told");
    purgeable_cache_set_eviction_callback(cache, put_back, NULL);
    put_range_for(cache, 0, 2000, 100, HOUR);
    suspend_for(HOUR);
    /* Each call runs only some of the callbacks that others have left. */
    put_range(cache, 0, 2000, 100);
    cr_assert_eq(told, 2000);
    cr_assert_eq(count_present(cache, 10000, 12000, 1, 8), 2000);
}

Test(cache_expiry, callback_that_ends_its_thread_loses_no_other, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("ended");
    purgeable_cache_set_eviction_callback(cache, put_back, cache);
    put_range_for(cache, 0, 2000, 100, HOUR);
    suspend_for(HOUR);
    run_threads(1, expire, cache);
    put_range(cache, 5000, 7000, 8);
    cr_assert_eq(told, 2000);
}

Test(cache_expiry, limit_takes_an_expired_head_though_it_was_hit, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("limit");
    purgeable_cache_set_count_limit(cache, 200);
    put_range_for(cache, 0, 100, 8, HOUR);
    put_range(cache, 100, 200, 8);
    cr_assert_eq(count_present(cache, 0, 100, 1, 8), 100);
    suspend_for(HOUR);
    put_range(cache, 200, 300, 8);
    cr_assert_eq(count_present(cache, 100, 300, 1, 8), 200);
    cr_assert_eq(cache_statistic(cache, "evictions_expired"), 100);
}

static void outlive_the_entries(void *cache)
{
    REQUIRE(count_present(cache, 0, 1000, 1, 8) == 1000);
    suspend_for(HOUR);
    REQUIRE(count_present(cache, 0, 1000, 1, 8) == 0);
    purgeable_cache_expire(cache);
    REQUIRE(purgeable_cache_count(cache) == 0);
}

Test(cache_expiry, child_of_a_fork_has_the_same_deadlines, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("fork");
    put_range_for(cache, 0, 1000, 8, HOUR);
    cr_assert_eq(status_of_child(outlive_the_entries, cache), 0);
    cr_assert_eq(count_present(cache, 0, 1000, 1, 8), 1000);
}

Test(cache_expiry, cache_without_it_pays_no_byte_and_reads_no_clock, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("free");
    const uint64_t readings = expiry_clock_readings();
    for (uint64_t lifetime = 0; lifetime <= HOUR; lifetime += HOUR) {
        put_range_for(cache, 0, 100, 12, lifetime);
        purgeable_ref first = hold(cache, 50), second = hold(cache, 51);
        cr_assert_eq((const char *)second.data - (const char *)first.data, lifetime ? 40 : 32);
        purgeable_cache_release(&first);
        purgeable_cache_release(&second);
        purgeable_cache_expire(cache);
        (void)purgeable_reclaim(MIB);
        cr_assert_eq(expiry_clock_readings() > readings, lifetime > 0);
    }
}
