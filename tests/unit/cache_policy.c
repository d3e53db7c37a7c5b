/* Which entries the cache keeps when it cannot keep them all. */
#include "unit/cache_helpers.h"

SUITE(cache_policy);

#define CAPACITY UINT64_C(1000)
#define MOST_KEYS (10 * CAPACITY)
#define SIZE 16
#define OTHER_KEYS (UINT64_C(1) << 32)

static purgeable_cache *limited_cache(void)
{
    purgeable_cache *const cache = purgeable_cache_create("policy");
    purgeable_cache_set_count_limit(cache, CAPACITY);
    return cache;
}

/* Gets each key once in a pass, and puts it on a miss. Returns the hits of the last pass. */
static size_t run_passes(purgeable_cache *cache, unsigned passes, uint64_t keys, bool shuffled)
{
    static uint64_t order[MOST_KEYS];
    uint64_t seed = 1;
    size_t hits = 0;
    while (passes-- > 0) {
        for (uint64_t key = 0; key < keys; key++) {
            const uint64_t place = shuffled ? random_next(&seed) % (key + 1) : key;
            order[key] = order[place];
            order[place] = key;
        }
        hits = 0;
        for (size_t i = 0; i < keys; i++) {
            if (has_pattern(cache, order[i], SIZE, order[i]))
                hits++;
            else
                put_pattern(cache, order[i], SIZE, order[i], 1);
        }
    }
    return hits;
}

static purgeable_cache *cache_of_once_hot_entries(void)
{
    purgeable_cache *const cache = limited_cache();
    put_range(cache, OTHER_KEYS, OTHER_KEYS + CAPACITY, SIZE);
    for (int round = 0; round < 3; round++)
        cr_assert_eq(count_present(cache, OTHER_KEYS, OTHER_KEYS + CAPACITY, 1, SIZE), CAPACITY);
    return cache;
}

Test(cache_policy, loop_that_does_not_fit_keeps_a_part_of_itself, .init = leave_alone)
{
    cr_assert_geq(run_passes(limited_cache(), 3, MOST_KEYS, false), CAPACITY * 8 / 10);
}

Test(cache_policy, shuffled_passes_keep_a_part_of_themselves, .init = leave_alone)
{
    cr_assert_geq(run_passes(limited_cache(), 5, 2 * CAPACITY, true), CAPACITY * 8 / 10);
}

Test(cache_policy, loop_displaces_entries_that_were_once_hot, .init = leave_alone)
{
    cr_assert_geq(run_passes(cache_of_once_hot_entries(), 6, MOST_KEYS, false), CAPACITY * 8 / 10);
}

Test(cache_policy, stale_entries_leave_under_a_stream_of_new_keys, .init = leave_alone)
{
    purgeable_cache *const cache = cache_of_once_hot_entries();
    put_range(cache, 0, 150 * CAPACITY, SIZE);
    cr_assert_eq(count_present(cache, OTHER_KEYS, OTHER_KEYS + CAPACITY, 1, SIZE), 0);
}

/* Puts each key once, and gets it `lag` puts later. Returns the misses. */
static size_t write_through(purgeable_cache *cache, uint64_t first, uint64_t keys, uint64_t lag)
{
    size_t misses = 0;
    for (uint64_t key = first; key < first + keys; key++) {
        put_pattern(cache, key, SIZE, key, 1);
        if (key >= first + lag)
            misses += !has_pattern(cache, key - lag, SIZE, key - lag);
    }
    return misses;
}

Test(cache_policy, keys_that_are_put_once_are_hit_after_a_bulk_load, .init = leave_alone)
{
    for (uint64_t load = 3 * CAPACITY; load <= 50 * CAPACITY; load *= 4) {
        for (uint64_t lag = CAPACITY / 20; lag <= CAPACITY * 4 / 10; lag *= 2) {
            purgeable_cache *const cache = limited_cache();
            put_range(cache, OTHER_KEYS, OTHER_KEYS + load, SIZE);
            cr_assert_eq(write_through(cache, 0, 5 * CAPACITY, lag), 0);
            purgeable_cache_destroy(cache);
        }
    }
}

Test(cache_policy, keys_that_are_put_once_are_hit_soon_after_a_loop, .init = leave_alone)
{
    purgeable_cache *const cache = limited_cache();
    run_passes(cache, 5, 3 * CAPACITY, false);
    write_through(cache, MOST_KEYS, 2 * CAPACITY, CAPACITY / 4);
    cr_assert_eq(write_through(cache, OTHER_KEYS, 5 * CAPACITY, CAPACITY / 4), 0);
}

Test(cache_policy, new_keys_after_a_scan_seldom_miss_twice, .init = leave_alone)
{
    const uint64_t keys = CAPACITY * 8 / 10;
    purgeable_cache *const cache = limited_cache();
    put_range(cache, OTHER_KEYS, OTHER_KEYS + 4 * CAPACITY, SIZE);
    uint64_t seed = 1;
    size_t misses = 0;
    for (uint64_t i = 0; i < 10 * keys; i++) {
        const uint64_t key = random_next(&seed) % keys;
        if (!has_pattern(cache, key, SIZE, key)) {
            misses++;
            put_pattern(cache, key, SIZE, key, 1);
        }
    }
    cr_assert_leq(misses, keys * 11 / 10);
}
