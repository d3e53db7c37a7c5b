/* Iteration. */
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

#include "cache/cache.h"
#include "cache/stripes/lookup.h"
#include "region/record.h"
#include "unit/cache_helpers.h"
#include "unit/clocks.h"

SUITE(cache_each);

#define KEYS 400000

static purgeable_cache *cache;
static uint8_t seen[KEYS];
static size_t visits;
static bool (*on_visit)(uint64_t key);

static bool note(const void *key, size_t key_size, const void *value, size_t size, void *context)
{
    uint64_t number;
    REQUIRE(key_size == sizeof number && context == seen);
    memcpy(&number, key, key_size);
    REQUIRE(number < KEYS && seen[number]++ == 0);
    visits++;
    const bool goes_on = !on_visit || on_visit(number);
    REQUIRE(memcmp(&number, key, key_size) == 0 && pattern_holds(value, size, number));
    return goes_on;
}

static size_t walk(bool (*action)(uint64_t key))
{
    memset(seen, 0, sizeof seen);
    visits = 0;
    on_visit = action;
    REQUIRE(purgeable_cache_each(cache, note, seen) == 0);
    return visits;
}

static void set_up(void)
{
    leave_alone();
    cache = purgeable_cache_create("each");
}

static bool stop_at_ten(uint64_t key)
{
    return key < KEYS && visits < 10;
}

Test(cache_each, sees_every_kind_of_entry_that_a_get_would, .init = set_up)
{
    static uint64_t object;
    cr_assert_eq(walk(NULL), 0);
    put_range(cache, 0, 20000, 20);
    add_stripe(cache);
    put_range_for(cache, 20000, 20010, 20000, 2 * HOUR);
    put_range(cache, 20010, 20020, 200000);
    put_pattern(cache, 20020, 0, 0, 70000);
    (void)put_patterned_region(cache, 20021, MIB);
    const uint64_t key = 20022;
    pattern_fill(&object, 8, key);
    REQUIRE(!purgeable_cache_put_object(cache, &key, 8, &object, 8,
                                        purgeable_object_type_create(NULL), 1));
    put_range_for(cache, 30000, 31000, 20, HOUR);
    suspend_for(HOUR);
    cr_assert_gt(purgeable_offer(), 0);
    cr_assert_eq(walk(NULL), 20023);
    cr_assert_null(memchr(seen, 0, 20023));
    cr_assert_eq(walk(stop_at_ten), 10);
    purgeable_cache_clear(cache);
    cr_assert_eq(statistic("locked_bytes"), 0);
    capture_log();
    assert_fails(purgeable_cache_each(cache, NULL, NULL) != 0, EINVAL);
    assert_fails(purgeable_cache_each(NULL, note, NULL) != 0, EINVAL);
}

Test(cache_each, passes_over_a_discarded_region_and_does_not_rebuild_it, .init = set_up)
{
    purgeable_region *const region = put_patterned_region(cache, 0, MIB);
    purgeable_region_set_rebuild(region, pattern_rebuild, NULL);
    cr_assert(purgeable_region_discard(region));
    cr_assert_eq(walk(NULL), 0);
    cr_assert(purgeable_region_is_discarded(region) && has_pattern(cache, 0, MIB, 0));
}

Test(cache_each, is_no_use_of_an_entry, .init = set_up)
{
    purgeable_cache_set_count_limit(cache, 1000);
    put_range(cache, 0, 1000, 8);
    for (int round = 0; round < 3; round++)
        cr_assert_eq(walk(NULL), 1000);
    cr_assert_eq(cache_statistic(cache, "hits") + cache_statistic(cache, "misses"), 0);
    for (uint64_t key = 0; key < 1000; key++)
        cr_assert_eq(slot_hits(lookup_key(&cache->index, &cache->directory,
                                          cache_hash(cache, &key, 8), &key, 8)
                                   .value),
                     0);
}

Test(cache_each, is_no_use_of_a_region, .init = set_up)
{
    purgeable_region *const region = put_patterned_region(cache, 0, MIB);
    const uint64_t stamp = atomic_load(&region->stamp);
    cr_assert_eq(walk(NULL), 1);
    cr_assert_eq(atomic_load(&region->stamp), stamp);
}

static bool remove_it(uint64_t key)
{
    return remove_key(cache, key);
}

static bool put_it_again(uint64_t key)
{
    REQUIRE(remove_key(cache, key));
    put_range(cache, key, key + 1, 30);
    return true;
}

Test(cache_each, keys_that_share_a_tag_are_each_seen_once, .init = set_up)
{
    put_range(cache, 0, KEYS, 8);
    size_t shared = 0;
    for (uint64_t key = 0; key < KEYS; key++) {
        struct probe probe = probe_start(&cache->index, cache_hash(cache, &key, 8));
        uint64_t slot;
        REQUIRE(probe_next(&probe, &slot));
        shared += probe_next(&probe, &slot) != NULL;
    }
    cr_assert_gt(shared, 0);
    cr_assert_eq(walk(put_it_again), KEYS);
    cr_assert_eq(walk(remove_it), KEYS);
    cr_assert_eq(purgeable_cache_count(cache), 0);
}

/* The index grows tenfold, and shrinks again, and the segments are compacted. */
static bool churn(uint64_t key)
{
    if (visits % 2000 == 1)
        put_range(cache, 10000, 100000, 8);
    for (uint64_t other = 10000; visits % 2000 == 1000 && other < 100000; other++)
        (void)remove_key(cache, other);
    return key < KEYS;
}

Test(cache_each, resizes_hide_no_key_and_repeat_none, .init = set_up)
{
    put_range(cache, 0, 2000, 8);
    (void)walk(churn);
    cr_assert_null(memchr(seen, 0, 2000));
}

static bool take_everything(uint64_t key)
{
    purgeable_cache_clear(cache);
    (void)purgeable_reclaim(SIZE_MAX);
    return key < KEYS;
}

static bool end_the_thread(uint64_t key)
{
    pthread_exit((void *)key);
}

static void walk_and_end(size_t index, void *unused)
{
    REQUIRE(index == 0 && !unused);
    (void)walk(end_the_thread);
}

Test(cache_each, visitor_may_clear_the_cache_or_end_its_thread, .init = set_up)
{
    for (int regions = 0; regions < 2; regions++) {
        for (uint64_t key = 0; key < 100; key++)
            regions ? (void)put_patterned_region(cache, key, 5000)
                    : put_range(cache, key, key + 1, 5000);
        run_threads(1, walk_and_end, NULL);
        cr_assert_eq(walk(take_everything), 1);
        cr_assert_eq(statistic("locked_bytes"), 0);
    }
    cr_assert_eq(statistic("regions"), 0);
}

static atomic_bool is_done;
static atomic_bool has_left[20000];

static void note_departure(purgeable_cache *from, const void *key, size_t key_size,
                           const void *value, size_t size, purgeable_eviction reason, void *unused)
{
    uint64_t number;
    memcpy(&number, key, key_size);
    REQUIRE(from == cache && pattern_holds(value, size, number) && !unused);
    if (number < COUNT_OF(has_left) && reason != PURGEABLE_EVICTED_REPLACED)
        has_left[number] = true;
}

static void walk_or_write(size_t index, void *misses)
{
    for (uint64_t random = index, step = 1; index > 0 && !is_done; step++) {
        const uint64_t key = random_below(&random, 40000);
        if (key >= 20000 && step % 3 == 0)
            (void)remove_key(cache, key);
        else
            put_range(cache, key, key + 1, 40);
        if (step % 8192 == 0)
            (void)(index == 1 ? purgeable_reclaim(1) : purgeable_offer());
    }
    for (int round = 0; index == 0 && round < 10; round++) {
        (void)walk(NULL);
        for (size_t key = 0; key < COUNT_OF(has_left); key++)
            ((bool *)misses)[key] |= !seen[key];
    }
    is_done = true;
}

Test(cache_each, misses_only_what_other_threads_have_evicted, .init = set_up)
{
    static bool misses[COUNT_OF(has_left)];
    put_range(cache, 0, 20000, 40);
    add_stripe(cache);
    purgeable_cache_set_eviction_callback(cache, note_departure, NULL);
    purgeable_cache_set_count_limit(cache, 32000);
    run_threads(3, walk_or_write, misses);
    for (size_t key = 0; key < COUNT_OF(misses); key++)
        REQUIRE(!misses[key] || has_left[key]);
}
