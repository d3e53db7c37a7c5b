/* Pressure callbacks. */
#include <stdatomic.h>
#include <unistd.h>

#include "unit/system/stock.h"

TestSuite(pressure_callback, .timeout = 120, .init = leave_alone);

struct record {
    atomic_uint calls;
    atomic_int cause;
    atomic_size_t shortfall;
    atomic_int thread;
};

static void note(purgeable_pressure cause, size_t shortfall, void *context)
{
    struct record *const record = context;
    record->cause = (int)cause;
    record->shortfall = shortfall;
    record->thread = gettid();
    record->calls++;
}

/* Causes one reclaim that cannot reach its target. */
static void press(void)
{
    configure("rss_threshold", "1");
    stock_add(STOCK_SIZE);
}

Test(pressure_callback, is_told_the_cause_and_what_could_not_be_freed)
{
    static struct record record;
    cr_assert_eq(purgeable_add_pressure_callback(note, &record), 0);
    stock_add(MIB);
    cr_assert_gt(purgeable_reclaim(SIZE_MAX), 0);
    cr_assert_eq(record.calls, 0, "a request is not pressure");

    (void)map_touched(4 * MIB);
    press();
    cr_assert_eq(record.calls, 1);
    cr_assert_eq(record.cause, PURGEABLE_PRESSURE_THRESHOLD);
    cr_assert_geq(record.shortfall, 4 * MIB);
    cr_assert_eq(record.thread, gettid());
}

Test(pressure_callback, hears_of_no_shortfall_when_the_library_freed_enough)
{
    static struct record record;
    skip_if_sanitized();
    cr_assert_eq(purgeable_add_pressure_callback(note, &record), 0);
    (void)threshold_above(16 * MIB);
    stock_add(24 * MIB);
    cr_assert_gt(record.calls, 0);
    cr_assert_eq(record.shortfall, 0);
}

Test(pressure_callback, runs_on_a_thread_of_the_library_while_the_program_is_away)
{
    static struct record record;
    configure("background", "on");
    cr_assert_eq(purgeable_add_pressure_callback(note, &record), 0);
    configure("rss_threshold", "1");
    cr_assert(EVENTUALLY(record.calls > 0));
    cr_assert_neq(record.thread, gettid());
}

Test(pressure_callback, each_removal_undoes_one_add)
{
    static struct record twice, once;
    cr_assert_eq(purgeable_add_pressure_callback(note, &twice), 0);
    cr_assert_eq(purgeable_add_pressure_callback(note, &once), 0);
    cr_assert_eq(purgeable_add_pressure_callback(note, &twice), 0);
    press();
    cr_assert(twice.calls == 2 && once.calls == 1);
    cr_assert_eq(purgeable_remove_pressure_callback(note, &twice), 0);
    cr_assert_eq(purgeable_remove_pressure_callback(note, &once), 0);
    assert_fails(purgeable_remove_pressure_callback(note, &once) == -1, ENOENT);
    press();
    cr_assert(twice.calls == 3 && once.calls == 1);
}

static void call_the_library(purgeable_pressure cause, size_t shortfall, void *context)
{
    static bool inside;
    REQUIRE(!inside);
    inside = true;
    note(cause, shortfall, context);
    press();
    REQUIRE(purgeable_reclaim(SIZE_MAX) >= STOCK_SIZE && statistic("unlocked_bytes") == 0);
    inside = false;
}

Test(pressure_callback, may_cause_pressure_without_being_re_entered)
{
    static struct record record;
    cr_assert_eq(purgeable_add_pressure_callback(call_the_library, &record), 0);
    press();
    cr_assert_eq(record.calls, 1);
}

static void replace_itself(purgeable_pressure cause, size_t shortfall, void *context)
{
    struct record *const records = context;
    note(cause, shortfall, &records[0]);
    REQUIRE(purgeable_remove_pressure_callback(replace_itself, records) == 0);
    REQUIRE(purgeable_remove_pressure_callback(note, &records[1]) == 0);
    REQUIRE(purgeable_add_pressure_callback(note, &records[2]) == 0);
}

Test(pressure_callback, may_remove_itself_and_the_next_and_add_another)
{
    static struct record records[3];
    cr_assert_eq(purgeable_add_pressure_callback(replace_itself, records), 0);
    cr_assert_eq(purgeable_add_pressure_callback(note, &records[1]), 0);
    press();
    press();
    cr_assert(records[0].calls == 1 && records[1].calls == 0 && records[2].calls == 1);
}

static atomic_bool running, removing;

static void linger(purgeable_pressure cause, size_t shortfall, void *context)
{
    (void)cause, (void)shortfall, (void)context;
    running = true;
    REQUIRE(EVENTUALLY(removing));
    sleep_for(50 * MILLISECOND);
    running = false;
}

Test(pressure_callback, removal_waits_for_a_call_on_another_thread)
{
    configure("background", "on");
    cr_assert_eq(purgeable_add_pressure_callback(linger, NULL), 0);
    configure("rss_threshold", "1");
    cr_assert(EVENTUALLY(running));
    removing = true;
    cr_assert_eq(purgeable_remove_pressure_callback(linger, NULL), 0);
    cr_assert_not(running);
}
