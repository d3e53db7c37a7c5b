/* Rebuild functions. */
#include <pthread.h>
#include <stdatomic.h>

#include "unit/harness.h"

SUITE(rebuild);

#define SIZE (64 * KIB)

struct plan {
    purgeable_region *region;
    uint64_t delay;
    atomic_uint failures;
    void (*meanwhile)(struct plan *plan);
    atomic_uint runs;
};

static bool follow_plan(void *data, size_t size, void *context)
{
    struct plan *const plan = context;
    atomic_fetch_add(&plan->runs, 1);
    pattern_fill(data, size, 2);
    sleep_for(plan->delay);
    if (plan->meanwhile)
        plan->meanwhile(plan);
    return atomic_load(&plan->failures) == 0 || atomic_fetch_sub(&plan->failures, 1) == 0;
}

static void start_discarded(struct plan *plan)
{
    plan->region = unlocked_region(SIZE, 1);
    purgeable_region_set_rebuild(plan->region, follow_plan, plan);
    REQUIRE(purgeable_region_discard(plan->region));
}

static void lock_and_check(size_t index, void *context)
{
    (void)index;
    const struct plan *const plan = context;
    REQUIRE(purgeable_region_lock(plan->region));
    REQUIRE(pattern_holds(purgeable_region_data(plan->region), SIZE, 2));
    purgeable_region_unlock(plan->region);
}

Test(rebuild, one_thread_rebuilds_while_the_others_wait, .init = leave_alone)
{
    struct plan plan = {.delay = 50 * MILLISECOND};
    start_discarded(&plan);
    run_threads(8, lock_and_check, &plan);
    cr_assert_eq(plan.runs, 1);
    cr_assert_eq(statistic("unlocked_bytes"), SIZE);
}

Test(rebuild, failure_fails_the_lock_and_a_later_one_tries_again, .init = leave_alone)
{
    struct plan plan = {.failures = 1};
    start_discarded(&plan);
    assert_fails(!purgeable_region_lock(plan.region), ENODATA);
    cr_assert(purgeable_region_is_discarded(plan.region));
    cr_assert_eq(resident_pages(purgeable_region_data(plan.region), SIZE), 0);
    lock_and_check(0, &plan);

    purgeable_region_set_rebuild(plan.region, NULL, NULL);
    cr_assert(purgeable_region_discard(plan.region));
    assert_fails(!purgeable_region_lock(plan.region), ENODATA);
    cr_assert_eq(plan.runs, 2);
}

Test(rebuild, run_time_becomes_the_cost_unless_one_was_set, .init = leave_alone)
{
    struct plan slow = {.delay = 100 * MILLISECOND}, priced = {.delay = 100 * MILLISECOND};
    start_discarded(&slow);
    start_discarded(&priced);
    purgeable_region_set_rebuild_cost(priced.region, 1);
    lock_and_check(0, &slow);
    const purgeable_region *const plain = unlocked_region(SIZE, 1);
    lock_and_check(0, &priced);

    while (!purgeable_region_is_discarded(priced.region))
        cr_assert_gt(purgeable_reclaim(1), 0);
    cr_assert_not(purgeable_region_is_discarded(plain));
    while (!purgeable_region_is_discarded(plain))
        cr_assert_gt(purgeable_reclaim(1), 0);
    cr_assert_not(purgeable_region_is_discarded(slow.region));
}

static void call_the_library(struct plan *plan)
{
    purgeable_region_destroy(unlocked_region(SIZE, 3));
    (void)purgeable_reclaim(SIZE_MAX);
    (void)purgeable_offer();
    REQUIRE(purgeable_region_is_discarded(plan->region));
    REQUIRE(!purgeable_region_discard(plan->region) && errno == EBUSY);
    REQUIRE(!purgeable_region_lock(plan->region) && errno == EDEADLK);
    assert_logged("purgeable_region_lock");
    purgeable_region_destroy(plan->region);
    assert_logged("purgeable_region_destroy");
}

Test(rebuild, function_may_call_the_library, .init = capture_log)
{
    struct plan plan = {.meanwhile = call_the_library};
    start_discarded(&plan);
    lock_and_check(0, &plan);
    cr_assert_eq(plan.runs, 1);
}

static void end_thread(struct plan *plan)
{
    plan->meanwhile = NULL;
    pthread_exit(NULL);
}

Test(rebuild, thread_that_ends_inside_it_leaves_the_region_discarded, .init = leave_alone)
{
    struct plan plan = {.meanwhile = end_thread};
    start_discarded(&plan);
    run_threads(1, lock_and_check, &plan);
    cr_assert(purgeable_region_is_discarded(plan.region));
    lock_and_check(0, &plan);
}

static void lock_in_child(void *context)
{
    struct plan *const plan = context;
    plan->meanwhile = NULL;
    lock_and_check(0, plan);
    REQUIRE(plan->runs == 2);
}

static void fork_here(size_t index, void *plan)
{
    (void)index;
    REQUIRE(status_of_child(lock_in_child, plan) == 0);
}

static void have_another_thread_fork(struct plan *plan)
{
    run_threads(1, fork_here, plan);
}

Test(rebuild, forked_child_does_not_wait_for_a_thread_left_behind, .init = leave_alone)
{
    struct plan plan = {.meanwhile = have_another_thread_fork};
    start_discarded(&plan);
    lock_and_check(0, &plan);
    cr_assert_eq(plan.runs, 1);
}
