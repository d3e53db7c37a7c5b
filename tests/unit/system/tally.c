/* Choosing the least valuable bytes. */
#include <math.h>

#include "reclaim/tally.h"
#include "unit/harness.h"

SUITE(tally);

#define COUNT 5000

static double values[COUNT];
static size_t sizes[COUNT];

struct choice {
    uint64_t taken;
    uint64_t out_of_order; /* Bytes taken though something worth less was left. */
    unsigned rounds;
};

static struct choice choose(uint64_t wanted)
{
    static struct tally tally;
    struct choice choice = {0};
    struct cutoff cutoff;
    tally_start(&tally, 0, AIM_MEMORY);
    do {
        cr_assert_leq(++choice.rounds, 6);
        for (size_t i = 0; i < COUNT; i++)
            tally_add(&tally, values[i], sizes[i]);
    } while (!tally_finish(&tally, wanted, &cutoff));

    bool taken[COUNT];
    double least_left = INFINITY;
    for (size_t i = 0; i < COUNT; i++) {
        taken[i] = cutoff_takes(&cutoff, values[i], sizes[i]);
        if (!taken[i])
            least_left = fmin(least_left, values[i]);
    }
    for (size_t i = 0; i < COUNT; i++) {
        choice.taken += taken[i] ? sizes[i] : 0;
        choice.out_of_order += taken[i] && values[i] > least_left ? sizes[i] : 0;
    }
    return choice;
}

static void fill(double value)
{
    for (size_t i = 0; i < COUNT; i++) {
        values[i] = value;
        sizes[i] = 1;
    }
}

Test(tally, takes_the_cheapest_bytes_and_no_more_however_values_are_spread)
{
    uint64_t seed = 1;
    for (int trial = 0; trial < 200; trial++) {
        const double spread = ldexp(40, -(trial % 50));
        uint64_t total = 0;
        for (size_t i = 0; i < COUNT; i++) {
            values[i] = exp2(spread * (double)random_below(&seed, 1 << 20) / (1 << 20) - 50);
            total += sizes[i] = 1 + random_below(&seed, 64);
        }
        const uint64_t wanted = 1 + random_below(&seed, total);
        const struct choice choice = choose(wanted);
        cr_assert(choice.taken >= wanted && choice.taken < wanted + 64, "trial %d", trial);
        cr_assert_leq(choice.out_of_order, total / 1024, "trial %d", trial);
    }
}

Test(tally, neighbouring_values_are_told_apart)
{
    fill(1);
    for (size_t i = 0; i < COUNT; i += 2)
        values[i] = nextafter(1, 2);
    const struct choice choice = choose(COUNT / 4);
    cr_assert_eq(choice.taken, COUNT / 4);
    cr_assert_eq(choice.out_of_order, 0);
}

Test(tally, equal_values_need_one_round_even_beyond_the_buckets)
{
    static const double extremes[] = {0, 1e-300, 1e-9, 1e300};
    for (size_t i = 0; i < COUNT_OF(extremes); i++) {
        fill(extremes[i]);
        const struct choice choice = choose(100);
        cr_assert_eq(choice.taken, 100);
        cr_assert_eq(choice.rounds, 1);
    }
}

Test(tally, items_that_change_between_rounds_are_not_made_up_for_by_far_dearer_ones)
{
    static struct tally tally;
    struct cutoff cutoff;
    tally_start(&tally, 0, AIM_MEMORY);
    tally_add(&tally, 1, 100);
    tally_add(&tally, 1.001, 100);
    cr_assert(!tally_finish(&tally, 50, &cutoff));
    tally_add(&tally, 2, 200);
    tally_add(&tally, 1000, 200);
    cr_assert(tally_finish(&tally, 50, &cutoff));
    cr_assert(!cutoff_takes(&cutoff, 1000, 200));
    cr_assert(cutoff_takes(&cutoff, 2, 200));
}

Test(tally, nothing_and_everything_can_be_asked_for)
{
    fill(1e-9);
    cr_assert_eq(choose(0).taken, 0);
    cr_assert_eq(choose(COUNT).taken, COUNT);
    cr_assert_eq(choose(UINT64_MAX).taken, COUNT);
}

Test(tally, value_rises_with_cost_and_falls_with_age)
{
    cr_assert_gt(reclaim_value(2, SECOND), reclaim_value(1, SECOND));
    cr_assert_gt(reclaim_value(1, SECOND), reclaim_value(1, SECOND + 1));
    cr_assert_gt(reclaim_value(100, 10 * SECOND), reclaim_value(1, SECOND));
    cr_assert(isfinite(reclaim_value(1, 0)));
}
