/* Get-or-build. */
#include <pthread.h>
#include <stdatomic.h>

#include "unit/cache_helpers.h"

SUITE(cache_build);

struct recipe {
    purgeable_cache *cache;
    size_t size;
    uint64_t cost;
    uint64_t delay;
    atomic_uint failures; /* Builds that are still to fail. */
    void (*meanwhile)(struct recipe *recipe, uint64_t key);
    atomic_uint runs;
    const void *written;
};

static bool build_pattern(purgeable_build *build, const void *key, size_t key_size, void *context)
{
    struct recipe *const recipe = context;
    const uint64_t number = *(const uint64_t *)key;
    REQUIRE(key_size == sizeof number);
    atomic_fetch_add(&recipe->runs, 1);
    void *const value = purgeable_build_reserve(build, recipe->size, recipe->cost);
    if (!value)
        return false;
    recipe->written = value;
    pattern_fill(value, recipe->size, number);
    for (const uint64_t end = clock_now() + recipe->delay; clock_now() < end;) {
    }
    if (recipe->meanwhile)
        recipe->meanwhile(recipe, number);
    if (atomic_load(&recipe->failures) == 0)
        return true;
    atomic_fetch_sub(&recipe->failures, 1);
    errno = EIO;
    return false;
}

static bool obtain(struct recipe *recipe, uint64_t key)
{
    purgeable_ref ref;
    if (!purgeable_cache_get_or_build(recipe->cache, &key, sizeof key, build_pattern, recipe, &ref))
        return false;
    REQUIRE(ref.size == recipe->size && pattern_holds(ref.data, ref.size, key));
    purgeable_cache_release(&ref);
    return true;
}

static const size_t both_sizes[] = {100, 100000};

Test(cache_build, builds_once_straight_into_the_cache, .init = leave_alone)
{
    for (size_t i = 0; i < COUNT_OF(both_sizes); i++) {
        struct recipe recipe = {purgeable_cache_create("once"), .size = both_sizes[i], .cost = 7};
        cr_assert(obtain(&recipe, 1) && obtain(&recipe, 1));
        cr_assert_eq(recipe.runs, 1);
        cr_assert_eq(hold(recipe.cache, 1).data, recipe.written);
        cr_assert_eq(cache_statistic(recipe.cache, "cost"), 7);
        cr_assert_eq(cache_statistic(recipe.cache, "builds"), 1);
        cr_assert_eq(cache_statistic(recipe.cache, "misses"), 1);
    }
}

static void obtain_first(size_t index, void *recipe)
{
    (void)index;
    REQUIRE(obtain(recipe, 1) || errno == EIO);
}

Test(cache_build, one_thread_builds_while_the_others_wait, .init = leave_alone)
{
    struct recipe recipe = {purgeable_cache_create("wait"), .size = 100, .delay = 50 * MILLISECOND,
                            .failures = 1};
    run_threads(8, obtain_first, &recipe);
    cr_assert_eq(recipe.runs, 2, "one failure, then one success");
}

Test(cache_build, failed_build_is_not_cached, .init = leave_alone)
{
    for (size_t i = 0; i < COUNT_OF(both_sizes); i++) {
        struct recipe recipe = {purgeable_cache_create("fail"), .size = both_sizes[i],
                                .failures = 1};
        assert_fails(!obtain(&recipe, 1), EIO);
        cr_assert_eq(purgeable_cache_count(recipe.cache), 0);
        cr_assert_eq(statistic("locked_bytes"), 0);
        cr_assert(obtain(&recipe, 1));
        recipe.size = PURGEABLE_CACHE_MAX_VALUE + 1;
        assert_fails(!obtain(&recipe, 2), E2BIG);
    }
}

static void build_smaller_keys(struct recipe *recipe, uint64_t key)
{
    REQUIRE(key < 2 || (obtain(recipe, key - 1) && obtain(recipe, key - 2)));
}

Test(cache_build, builder_may_build_other_keys, .init = leave_alone)
{
    struct recipe recipe = {purgeable_cache_create("nested"), .size = 100,
                            .meanwhile = build_smaller_keys};
    cr_assert(obtain(&recipe, 40));
    cr_assert_eq(recipe.runs, 41);
}

static void want_own_key(struct recipe *recipe, uint64_t key)
{
    REQUIRE(!obtain(recipe, key) && errno == EDEADLK);
}

static bool reserve_nothing(purgeable_build *build, const void *key, size_t key_size, void *context)
{
    return build && key && key_size && !context;
}

Test(cache_build, mistaken_builders_are_reported, .init = capture_log)
{
    struct recipe recipe = {purgeable_cache_create("self"), .size = 100, .meanwhile = want_own_key};
    cr_assert(obtain(&recipe, 1));
    assert_logged("being built by this thread");
    purgeable_ref ref;
    assert_fails(!purgeable_cache_get_or_build(recipe.cache, "k", 1, reserve_nothing, NULL, &ref),
                 EINVAL);
    assert_logged("reserved no memory");
    assert_fails(!purgeable_cache_get_or_build(recipe.cache, "k", 1, NULL, NULL, &ref), EINVAL);
    assert_logged("the builder is NULL");
}

static void write_same_key(struct recipe *recipe, uint64_t key)
{
    if (key == 1)
        put_pattern(recipe->cache, key, 10, 99, 1);
    else if (key == 2)
        (void)remove_key(recipe->cache, key);
    else
        purgeable_cache_clear(recipe->cache);
}

Test(cache_build, put_remove_or_clear_during_a_build_wins, .init = leave_alone)
{
    for (size_t i = 0; i < COUNT_OF(both_sizes); i++) {
        struct recipe recipe = {purgeable_cache_create("stale"), .size = both_sizes[i],
                                .meanwhile = write_same_key};
        cr_assert(obtain(&recipe, 3) && obtain(&recipe, 2) && obtain(&recipe, 1));
        cr_assert(has_pattern(recipe.cache, 1, 10, 99));
        cr_assert_eq(purgeable_cache_count(recipe.cache), 1);
    }
}

static void upset_the_cache(struct recipe *recipe, uint64_t key)
{
    put_range(recipe->cache, 1000, 3000, 100);
    if (key == 1)
        (void)purgeable_reclaim(SIZE_MAX);
    if (key == 2 && purgeable_offer() > 0)
        (void)page_out(recipe->written, recipe->size);
}

Test(cache_build, value_survives_eviction_and_offers_around_it, .init = leave_alone)
{
    for (size_t i = 0; i < COUNT_OF(both_sizes); i++) {
        struct recipe recipe = {purgeable_cache_create("upset"), .size = both_sizes[i],
                                .meanwhile = upset_the_cache};
        for (uint64_t key = 1; key <= 3; key++) {
            purgeable_cache_set_count_limit(recipe.cache, key == 3 ? 10 : 0);
            cr_assert(obtain(&recipe, key));
            cr_assert(has_pattern(recipe.cache, key, recipe.size, key));
        }
    }
}

Test(cache_build, value_over_the_cost_limit_is_returned_and_not_stored, .init = leave_alone)
{
    struct recipe recipe = {purgeable_cache_create("dear"), .size = 100000, .cost = 11};
    purgeable_cache_set_cost_limit(recipe.cache, 10);
    cr_assert(obtain(&recipe, 1));
    cr_assert_eq(purgeable_cache_count(recipe.cache), 0);
    cr_assert_eq(statistic("locked_bytes"), 0);
}

Test(cache_build, entry_in_use_is_not_evicted_and_rebuilt_without_end, .init = leave_alone)
{
    for (size_t i = 0; i < COUNT_OF(both_sizes); i++) {
        struct recipe recipe = {purgeable_cache_create("in use"), .size = both_sizes[i]};
        cr_assert(obtain(&recipe, 1));
        purgeable_ref ref = hold(recipe.cache, 1);
        for (int round = 0; round < 20; round++) {
            put_range(recipe.cache, 10, 1000, 100);
            (void)purgeable_reclaim(SIZE_MAX);
            cr_assert_eq(purgeable_cache_count(recipe.cache), 1);
        }
        cr_assert(obtain(&recipe, 1));
        cr_assert_eq(recipe.runs, 1);
        purgeable_cache_release(&ref);
        (void)purgeable_reclaim(SIZE_MAX);
        cr_assert_eq(purgeable_cache_count(recipe.cache), 0);
    }
}

Test(cache_build, costly_entries_outlast_cheap_ones, .init = leave_alone)
{
    struct recipe recipe = {purgeable_cache_create("costs"), .size = 100};
    purgeable_cache_set_count_limit(recipe.cache, 200);
    for (uint64_t key = 0; key < 1000; key++) {
        recipe.delay = key % 20 == 10 ? 4 * MILLISECOND : 40 * MICROSECOND;
        cr_assert(obtain(&recipe, key));
    }
    cr_assert_geq(count_present(recipe.cache, 10, 700, 20, 100), 30);
    cr_assert_leq(count_present(recipe.cache, 11, 700, 20, 100), 10);
}

static void end_thread(struct recipe *recipe, uint64_t key)
{
    (void)key;
    recipe->meanwhile = NULL;
    pthread_exit(NULL);
}

Test(cache_build, thread_that_ends_in_its_builder_leaves_the_key_free, .init = leave_alone)
{
    struct recipe recipe = {purgeable_cache_create("exit"), .size = 100000,
                            .meanwhile = end_thread};
    run_threads(1, obtain_first, &recipe);
    cr_assert(obtain(&recipe, 1));
    cr_assert_eq(recipe.runs, 2);
    cr_assert_eq(statistic("locked_bytes"), 0);
}

static void build_in_child(void *context)
{
    struct recipe *const recipe = context;
    recipe->meanwhile = NULL;
    REQUIRE(obtain(recipe, 1));
}

static void fork_from_thread(size_t index, void *recipe)
{
    (void)index;
    REQUIRE(status_of_child(build_in_child, recipe) == 0);
}

static void have_another_thread_fork(struct recipe *recipe, uint64_t key)
{
    (void)key;
    run_threads(1, fork_from_thread, recipe);
}

Test(cache_build, forked_child_does_not_wait_for_a_builder_left_behind, .init = leave_alone)
{
    struct recipe recipe = {purgeable_cache_create("fork"), .size = 100,
                            .meanwhile = have_another_thread_fork};
    cr_assert(obtain(&recipe, 1));
}

static void obtain_on_eviction(purgeable_cache *cache, const void *key, size_t key_size,
                               const void *value, size_t value_size, purgeable_eviction reason,
                               void *recipe)
{
    REQUIRE(cache && key && key_size && value && value_size);
    REQUIRE(reason != PURGEABLE_EVICTED_PRESSURE || obtain(recipe, 1));
    purgeable_cache_set_eviction_callback(cache, NULL, NULL);
}

Test(cache_build, eviction_callback_may_want_the_key_whose_build_caused_it, .init = leave_alone)
{
    skip_if_sanitized();
    struct recipe recipe = {purgeable_cache_create("cause"), .size = 8 * MIB};
    put_range(recipe.cache, 10, 20, MIB);
    purgeable_cache_set_eviction_callback(recipe.cache, obtain_on_eviction, &recipe);
    configure_number("rss_threshold", rss_bytes() + 4 * MIB);
    cr_assert(obtain(&recipe, 1));
    cr_assert_gt(cache_statistic(recipe.cache, "evictions_pressure"), 0);
    cr_assert_eq(recipe.runs, 1);
}
