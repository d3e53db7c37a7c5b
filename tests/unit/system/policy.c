/* The policy alone: readings in, decision out. */
#include <inttypes.h>

#include "base/parse.h"
#include "reclaim/policy.h"
#include "unit/harness.h"

SUITE(policy);

static const struct pool no_pool = {UNLIMITED, UNLIMITED};

static struct preferences preferences = {
    .threshold = {FORM_AUTO, 0},
    .target = {FORM_PERCENTAGE, WHOLE / 100 * 90},
    .follow_system = true,
};

/* A process on a large and empty machine, in a group of which it and `others` use some. */
static struct readings in_group(uint64_t limit, uint64_t rss, uint64_t others)
{
    const struct pool group = {limit, saturating_sub(limit, rss + others)};
    return (struct readings){
        .rss = {.total = rss},
        .rss_then = {.total = rss},
        .system = {.limit = min_u64(limit, 64 * GIB),
                   .machine = {64 * GIB, 60 * GIB},
                   .cgroup = {CGROUP_V2, limit, limit == UNLIMITED ? no_pool : group}},
    };
}

static struct bounds bounds_of(struct readings readings)
{
    return policy_bounds(&preferences, &readings);
}

static struct decision decide(struct readings readings, uint64_t incoming)
{
    const struct bounds bounds = bounds_of(readings);
    return policy_decide(&bounds, readings.rss, incoming);
}

Test(policy, a_threshold_asks_for_the_way_down_to_the_target)
{
    preferences.threshold = (struct value){FORM_SIZE, 100 * MIB};
    cr_assert_eq(decide(in_group(UNLIMITED, 100 * MIB, 0), 0).wanted, 0);
    cr_assert_eq(decide(in_group(UNLIMITED, 101 * MIB, 0), 0).wanted, 11 * MIB);
    cr_assert_eq(decide(in_group(UNLIMITED, 95 * MIB, 0), 10 * MIB).wanted, 15 * MIB);
    cr_assert_not(decide(in_group(UNLIMITED, 101 * MIB, 0), 0).by_system);

    preferences.target = (struct value){FORM_SIZE, 50 * MIB};
    cr_assert_eq(decide(in_group(UNLIMITED, 101 * MIB, 0), 0).wanted, 51 * MIB);
    preferences.target = (struct value){FORM_SIZE, GIB};
    cr_assert_eq(decide(in_group(UNLIMITED, 101 * MIB, 0), 0).wanted, MIB);
}

Test(policy, a_percentage_is_of_the_memory_limit)
{
    preferences.threshold = (struct value){FORM_PERCENTAGE, WHOLE / 4};
    cr_assert_eq(bounds_of(in_group(200 * MIB, 0, 0)).own.threshold, 50 * MIB);
    cr_assert_eq(bounds_of(in_group(UNLIMITED, 0, 0)).own.threshold, 16 * GIB);
    cr_assert_eq(bounds_of(in_group(200 * MIB, 0, 0)).origin, ORIGIN_SETTING);
}

Test(policy, auto_is_seven_eighths_of_what_others_and_the_reserve_leave)
{
    cr_assert_eq(bounds_of(in_group(200 * MIB, 0, 0)).system.threshold, 168 * MIB);
    cr_assert_eq(bounds_of(in_group(200 * MIB, 150 * MIB, 0)).system.threshold, 168 * MIB);
    cr_assert_eq(bounds_of(in_group(200 * MIB, 10 * MIB, 112 * MIB)).system.threshold, 70 * MIB);
    cr_assert_eq(bounds_of(in_group(200 * MIB, 0, 0)).origin, ORIGIN_CGROUP);
    cr_assert_eq(bounds_of(in_group(200 * MIB, 0, 0)).own.threshold, UNLIMITED);
}

Test(policy, a_machine_that_is_short_counts_before_a_roomy_group)
{
    struct readings readings = in_group(8 * GIB, 512 * MIB, 0);
    readings.system.machine.available = GIB;
    cr_assert_eq(bounds_of(readings).origin, ORIGIN_MACHINE);
    cr_assert_eq(bounds_of(readings).system.threshold, GIB / 8 * 7);
}

Test(policy, the_system_applies_beside_a_threshold_unless_it_is_turned_off)
{
    const struct readings tight = in_group(200 * MIB, 180 * MIB, 0);
    static const struct value thresholds[] = {{FORM_SIZE, GIB}, {FORM_OFF, 0}};
    for (size_t i = 0; i < COUNT_OF(thresholds); i++) {
        preferences.threshold = thresholds[i];
        preferences.follow_system = true;
        cr_assert(decide(tight, 0).by_system);
        preferences.follow_system = false;
        cr_assert_eq(decide(tight, 0).wanted, 0);
    }
}

Test(policy, auto_is_four_fifths_of_the_limit_when_use_is_not_followed)
{
    struct readings blind = in_group(200 * MIB, 0, 0);
    blind.system.cgroup.tightest = no_pool;
    cr_assert_eq(bounds_of(blind).own.threshold, 160 * MIB);
    cr_assert_eq(bounds_of(blind).origin, ORIGIN_LIMIT);
    preferences.follow_system = false;
    cr_assert_eq(bounds_of(in_group(200 * MIB, 0, 150 * MIB)).own.threshold, 160 * MIB);
}

Test(policy, mapped_files_do_not_count_against_the_pool)
{
    struct readings readings = in_group(200 * MIB, 100 * MIB, 0);
    readings.rss = readings.rss_then = (struct resident){.total = 190 * MIB, .file = 90 * MIB};
    cr_assert_eq(decide(readings, 0).wanted, 0);
}

Test(policy, the_response_grows_with_the_shortfall)
{
    uint64_t previous = 0;
    cr_assert_eq(decide(in_group(1000 * MIB, 400 * MIB, 500 * MIB), 0).wanted, 0);
    for (uint64_t others = 510; others <= 600; others += 10) {
        const struct decision decision = decide(in_group(1000 * MIB, 400 * MIB, others * MIB), 0);
        cr_assert(decision.wanted > previous && decision.wanted < 100 * MIB);
        cr_assert_eq(decision.urgent, others > 560);
        previous = decision.wanted;
    }
}

Test(policy, extremes_do_not_wrap)
{
    cr_assert_eq(decide(in_group(0, 10 * MIB, 0), 0).wanted, 10 * MIB);
    cr_assert_gt(decide(in_group(200 * MIB, MIB, 0), UINT64_MAX).wanted, GIB);
}

#define PROCESSES 4

/* Each step, all read the pool at the same moment, and then free what they are told to and grow. */
static void simulate(uint64_t held[PROCESSES], size_t first_growing, uint64_t others)
{
    const uint64_t limit = 1000 * MIB, growth = MIB;
    for (int step = 0; step < 3000; step++) {
        uint64_t used = others;
        for (size_t i = 0; i < PROCESSES; i++)
            used += held[i];
        cr_assert_leq(used, limit, "step %d", step);
        for (size_t i = 0; i < PROCESSES; i++) {
            const uint64_t incoming = i >= first_growing ? growth : 0;
            const uint64_t wanted =
                decide(in_group(limit, held[i], used - held[i]), incoming).wanted;
            held[i] = saturating_sub(held[i], wanted) + incoming;
        }
    }
}

static void assert_shares(const uint64_t held[PROCESSES], uint64_t room)
{
    for (size_t i = 0; i < PROCESSES; i++)
        cr_assert(held[i] >= room / PROCESSES / 10 * 8 && held[i] <= room / PROCESSES / 10 * 11,
                  "process %zu has %" PRIu64 " MiB", i, held[i] / MIB);
}

Test(policy, newcomers_get_equal_shares_from_a_busy_or_an_idle_holder)
{
    for (size_t first_growing = 0; first_growing < 2; first_growing++) {
        uint64_t held[PROCESSES] = {840 * MIB};
        simulate(held, first_growing, 0);
        assert_shares(held, 960 * MIB);
    }
}

Test(policy, idle_holders_give_way_to_a_neighbour_and_no_more_and_use_the_room_again)
{
    uint64_t held[PROCESSES] = {220 * MIB, 220 * MIB, 220 * MIB, 220 * MIB};
    for (uint64_t others = 0; others <= 480 * MIB; others += 40 * MIB)
        simulate(held, PROCESSES, others);
    assert_shares(held, 480 * MIB);
    simulate(held, 0, 0);
    assert_shares(held, 960 * MIB);
}

Test(policy, credit_never_reaches_past_a_threshold_by_more_than_a_trickle)
{
    const struct bounds bounds = bounds_of(in_group(200 * MIB, 0, 0));
    for (uint64_t rss = 0; rss <= 168 * MIB; rss += MIB) {
        cr_assert_gt(policy_credit(&bounds, rss), 0);
        cr_assert_leq(rss + policy_credit(&bounds, rss), 168 * MIB + POLICY_TRICKLE);
    }
}

Test(policy, sleep_is_short_near_either_bound_and_lengthens_while_nothing_moves)
{
    const struct bounds system = bounds_of(in_group(200 * MIB, 0, 0));
    preferences.threshold = (struct value){FORM_SIZE, 168 * MIB};
    const struct bounds near[] = {system, bounds_of(in_group(UNLIMITED, 0, 0))};
    for (size_t i = 0; i < COUNT_OF(near); i++) {
        uint64_t sleep = policy_sleep(&near[i], 167 * MIB, SECOND, true);
        cr_assert_leq(sleep, 5 * MILLISECOND);
        for (int look = 0; look < 20; look++)
            sleep = policy_sleep(&near[i], 167 * MIB, sleep, false);
        cr_assert(sleep > 50 * MILLISECOND && sleep < 100 * MILLISECOND);
    }
    preferences.threshold = (struct value){FORM_AUTO, 0};
    const struct bounds far = bounds_of(in_group(UNLIMITED, 0, 0));
    cr_assert_gt(policy_sleep(&far, MIB, 0, true), SECOND);
}

Test(policy, the_system_is_read_again_after_growth_or_time)
{
    struct readings readings = in_group(200 * MIB, 160 * MIB, 0);
    const struct bounds bounds = bounds_of(readings);
    cr_assert_not(policy_system_is_stale(&bounds, &readings, 0, 10 * MILLISECOND, false));
    cr_assert(policy_system_is_stale(&bounds, &readings, 0, 10 * MILLISECOND, true));
    cr_assert(policy_system_is_stale(&bounds, &readings, 2 * MIB, 0, false));
    cr_assert(policy_system_is_stale(&bounds, &readings, 0, SECOND / 2, false));
    readings.resting = true;
    cr_assert_not(policy_system_is_stale(&bounds, &readings, 0, SECOND / 2, false));
    cr_assert(policy_system_is_stale(&bounds, &readings, 0, 2 * SECOND, false));
}

Test(policy, only_a_pool_that_is_losing_its_room_is_watched_closely)
{
    const struct bounds bounds = bounds_of(in_group(1000 * MIB, 100 * MIB, 700 * MIB));
    cr_assert_not(policy_pool_is_draining(&bounds, 100 * MIB, 150 * MIB));
    cr_assert_not(policy_pool_is_draining(&bounds, 100 * MIB, 202 * MIB));
    cr_assert(policy_pool_is_draining(&bounds, 100 * MIB, 220 * MIB));
}

Test(policy, backoff_doubles_up_to_a_limit_and_growth_cuts_it_short)
{
    struct backoff backoff = {0};
    cr_assert(backoff_allows(&backoff, GIB, 0));
    backoff_extend(&backoff, GIB, SECOND);
    const uint64_t first = backoff.delay;
    cr_assert_not(backoff_allows(&backoff, GIB + MIB, SECOND + first - 1));
    cr_assert(backoff_allows(&backoff, GIB, SECOND + first));
    cr_assert(backoff_allows(&backoff, GIB + 64 * MIB, SECOND));
    backoff_extend(&backoff, GIB, SECOND);
    cr_assert_eq(backoff.delay, 2 * first);
    for (int effort = 0; effort < 100; effort++)
        backoff_extend(&backoff, GIB, SECOND);
    cr_assert_lt(backoff.delay, SECOND);
}

Test(policy, a_block_that_may_stay_untouched_gets_room_only_as_far_as_that_helps)
{
    const struct readings readings = in_group(1000 * MIB, 800 * MIB, 0);
    const struct bounds bounds = policy_bounds(&preferences, &readings);
    const struct {
        uint64_t bytes;
        bool watched;
        struct forecast expected;
    } cases[] = {
        {32 * MIB, true, {32 * MIB, false, false}},    {300 * MIB, true, {64 * MIB, true, true}},
        {300 * MIB, false, {300 * MIB, false, false}}, {900 * MIB, false, {0, true, true}},
        {1024 * GIB, true, {0, true, false}},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const struct forecast got =
            policy_forecast(&bounds, &readings, cases[i].bytes, cases[i].watched);
        cr_assert(got.incoming == cases[i].expected.incoming &&
                      got.watch == cases[i].expected.watch && got.offer == cases[i].expected.offer,
                  "case %zu", i);
    }
}
