/* Puts that are written in place, and what a builder may say of its value. */
#include <pthread.h>
#include <stdatomic.h>

#include "cache/get.h"
#include "unit/cache_helpers.h"
#include "unit/clocks.h"

SUITE(cache_put_built);

static purgeable_cache *cache;
static const uint64_t key = 1;

struct recipe {
    size_t size;
    uint64_t seed, cost;
    const uint64_t *ttl_before, *ttl_after, *time;
    bool (*then)(void);
};

static bool follow(purgeable_build *build, const void *built_key, size_t key_size, void *context)
{
    const struct recipe *const recipe = context;
    REQUIRE(built_key == &key && key_size == sizeof key);
    if (recipe->ttl_before)
        purgeable_build_set_ttl(build, *recipe->ttl_before);
    pattern_fill(purgeable_build_reserve(build, recipe->size, recipe->cost), recipe->size,
                 recipe->seed);
    if (recipe->ttl_after)
        purgeable_build_set_ttl(build, *recipe->ttl_after);
    if (recipe->time)
        purgeable_build_set_time(build, *recipe->time);
    return !recipe->then || recipe->then();
}

static int put_built(struct recipe recipe)
{
    return purgeable_cache_put_built(cache, &key, sizeof key, follow, &recipe);
}

static purgeable_ref obtain(struct recipe recipe)
{
    purgeable_ref ref;
    REQUIRE(purgeable_cache_get_or_build(cache, &key, sizeof key, follow, &recipe, &ref));
    REQUIRE(ref.size == recipe.size && pattern_holds(ref.data, ref.size, recipe.seed));
    return ref;
}

static void set_up(void)
{
    leave_alone();
    cache = purgeable_cache_create("built");
}

static bool take_an_hour(void)
{
    suspend_for(HOUR);
    return true;
}

Test(cache_put_built, lifetime_of_a_build_runs_from_when_it_is_stored, .init = set_up)
{
    static const uint64_t hour = HOUR, ever = 0;
    static const struct {
        uint64_t usual;
        const uint64_t *before, *after;
        bool expires;
    } cases[] = {{HOUR, NULL, NULL, true},   {0, &hour, NULL, true},     {0, NULL, &hour, true},
                 {HOUR, &ever, NULL, false}, {HOUR, NULL, &ever, false}, {1, NULL, &hour, true}};
    uint64_t seed = 0;
    for (size_t size = 20; size <= 200000; size *= 10) {
        for (size_t i = 0; i < 2 * COUNT_OF(cases); i++) {
            const struct recipe recipe = {
                size, ++seed, 1, cases[i / 2].before, cases[i / 2].after, NULL, take_an_hour};
            purgeable_ref ref = {0};
            purgeable_cache_set_ttl(cache, cases[i / 2].usual);
            if (i % 2)
                ref = obtain(recipe);
            else
                cr_assert_eq(put_built(recipe), 0);
            purgeable_cache_release(&ref);
            cr_assert(has_pattern(cache, key, size, seed));
            suspend_for(HOUR);
            cr_assert_neq(has_pattern(cache, key, size, seed), cases[i / 2].expires);
            if (!cases[i / 2].expires)
                cr_assert(remove_key(cache, key));
        }
    }
    purgeable_cache_destroy(cache);
    cr_assert_eq(statistic("locked_bytes") + statistic("unlocked_bytes"), 0);
}

Test(cache_put_built, ref_from_a_build_that_was_copied_is_good_for_a_replace, .init = set_up)
{
    static const uint64_t hour = HOUR;
    for (size_t size = 20; size <= 200000; size *= 100) {
        purgeable_ref ref = obtain((struct recipe){.size = size, .seed = 1, .ttl_after = &hour});
        cr_assert_eq(purgeable_cache_replace(cache, &key, 8, &ref, "", 0, 0), 0);
        purgeable_cache_release(&ref);
        suspend_for(HOUR);
        cr_assert_not(has_pattern(cache, key, 0, 0));
    }
}

Test(cache_put_built, stated_time_takes_the_place_of_the_measured_one, .init = set_up)
{
    static const uint64_t times[] = {0, MILLISECOND, HOUR, UINT64_MAX};
    unsigned last = 0;
    for (size_t i = 0; i < COUNT_OF(times); i++) {
        cr_assert_eq(put_built((struct recipe){.size = 8, .time = &times[i]}), 0);
        purgeable_ref ref = hold(cache, key);
        const unsigned effort = get_entry_of(cache, &ref)->effort;
        cr_assert_gt(effort, last);
        last = effort;
        put_pattern(cache, key, 8, 0, 0);
        assert_fails(purgeable_cache_replace(cache, &key, 8, &ref, "", 0, 0) != 0, ESTALE);
        purgeable_cache_release(&ref);
    }
}

static bool fail_to_read(void)
{
    errno = EIO;
    return false;
}

static bool end_the_thread(void)
{
    pthread_exit(NULL);
}

static void put_and_end(size_t index, void *unused)
{
    REQUIRE(index == 0 && !unused);
    (void)put_built((struct recipe){.size = 8, .then = end_the_thread});
}

Test(cache_put_built, failure_leaves_the_key_with_no_value, .init = set_up)
{
    capture_log();
    purgeable_cache_set_cost_limit(cache, 5);
    for (int way = 0; way < 4; way++) {
        put_pattern(cache, key, 8, 1, 1);
        if (way == 0)
            assert_fails(put_built((struct recipe){.size = 8, .then = fail_to_read}) != 0, EIO);
        else if (way == 1)
            assert_fails(put_built((struct recipe){.size = MIB, .cost = 6}) != 0, E2BIG);
        else if (way == 2)
            assert_fails(purgeable_cache_put_built(cache, &key, 8, NULL, NULL) != 0, EINVAL);
        else
            run_threads(1, put_and_end, NULL);
        cr_assert_eq(purgeable_cache_count(cache), 0, "way %d", way);
    }
    assert_logged("the builder is NULL");
    purgeable_build_set_ttl(NULL, 1);
    assert_logged("the build is NULL");
    purgeable_build_set_time(NULL, 1);
    assert_logged("the build is NULL");
}

static bool update_the_old_value(void)
{
    purgeable_ref ref = hold(cache, key);
    REQUIRE(pattern_holds(ref.data, 8, 1));
    REQUIRE(purgeable_cache_replace(cache, &key, 8, &ref, "", 0, 0) == 0);
    purgeable_cache_release(&ref);
    return true;
}

static bool clear(void)
{
    purgeable_cache_clear(cache);
    return true;
}

/* The replace saw the old value, so the put cannot have come before it. */
Test(cache_put_built, it_takes_effect_when_the_builder_returns, .init = set_up)
{
    for (size_t size = 20; size <= 200000; size *= 100) {
        put_pattern(cache, key, 8, 1, 1);
        cr_assert_eq(put_built((struct recipe){size, 2, .then = update_the_old_value}), 0);
        cr_assert(has_pattern(cache, key, size, 2));
        cr_assert_eq(put_built((struct recipe){size, 3, .then = clear}), 0);
        cr_assert(has_pattern(cache, key, size, 3));
    }
}

static atomic_uint builders;

static bool be_alone(void)
{
    REQUIRE(builders++ == 0);
    sched_yield();
    builders--;
    return true;
}

static void put_often(size_t index, void *unused)
{
    for (int i = 0; i < 300; i++)
        REQUIRE(!unused && put_built((struct recipe){100, index, .then = be_alone}) == 0);
}

Test(cache_put_built, it_waits_for_other_builds_of_the_key, .init = set_up)
{
    run_threads(4, put_often, NULL);
    cr_assert_eq(cache_statistic(cache, "builds"), 1200);
}
