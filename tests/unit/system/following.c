/* The reclaimer following a cgroup or a machine that a fixture describes. */
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "reclaim/gauge.h"
#include "unit/system/fixture.h"
#include "unit/system/stock.h"

FIXTURE_SUITE(following);

#define GROUP V2_ROOT "/app"
/* A pool of this many MiB has the largest reserve, and room for a sanitizer. */
#define LARGE 20000
#define RESERVE 512

static void in_fixture(void)
{
    gauge_set_root(fixture_root());
    configure("offer_after", "off");
}

static void in_roomy_group(void)
{
    fixture_meminfo(2 * LARGE, 2 * LARGE);
    fixture_process("0::/app\n", V2_MOUNT);
    fixture_v2_group(GROUP, LARGE, 0, 0);
    in_fixture();
}

Test(following, a_lowered_limit_is_met_and_a_raised_one_is_used, .init = in_roomy_group)
{
    skip_if_sanitized();
    stock_add(48 * MIB);
    cr_assert_eq(stock_left(), 48 * MIB);
    fixture_v2_group(GROUP, 40, 0, 0);
    cr_assert(EVENTUALLY(stock_left() <= 34 * MIB));
    cr_assert_eq(statistic("memory_limit"), 40 * MIB);
    cr_assert_eq(statistic("threshold_source"), ORIGIN_CGROUP);
    cr_assert_gt(statistic("reclaims_system"), 0);

    fixture_v2_group(GROUP, LARGE, 0, 0);
    cr_assert(EVENTUALLY(statistic("memory_limit") == LARGE * MIB));
    cr_assert_geq(stock_left(), 16 * MIB);
    stock_add(32 * MIB);
    cr_assert_geq(stock_left(), 48 * MIB);
}

Test(following, a_neighbour_counts_and_page_cache_does_not, .init = in_roomy_group)
{
    configure("background", "off");
    configure("rss_threshold", "100G");
    fixture_v2_group(GROUP, LARGE, LARGE, LARGE / 10 * 9);
    stock_add(4 * MIB);
    cr_assert_eq(statistic("available_bytes"), LARGE / 10 * 9 * MIB);
    cr_assert_eq(stock_left(), 4 * MIB);

    fixture_v2_group(GROUP, LARGE, LARGE, 0);
    configure("background", "on");
    cr_assert(EVENTUALLY(stock_left() == 0));
}

Test(following, with_no_group_the_machine_is_followed, .init = in_fixture)
{
    fixture_meminfo(LARGE, LARGE);
    stock_add(4 * MIB);
    cr_assert_eq(statistic("threshold_source"), ORIGIN_MACHINE);
    cr_assert_eq(stock_left(), 4 * MIB);
    fixture_meminfo(LARGE, RESERVE / 2);
    cr_assert(EVENTUALLY(stock_left() == 0));
}

Test(following, system_pressure_off_ignores_a_full_group, .init = in_roomy_group)
{
    configure("system_pressure", "off");
    fixture_v2_group(GROUP, LARGE, LARGE, 0);
    stock_add(4 * MIB);
    cr_assert_eq(statistic("available_bytes"), 0);
    cr_assert_eq(statistic("rss_threshold"), LARGE * MIB / 5 * 4);
    assert_stock_lost(0);
    configure("system_pressure", "on");
    cr_assert(EVENTUALLY(stock_left() == 0));
}

Test(following, a_resting_process_still_notices_growth_and_limits, .init = in_roomy_group)
{
    skip_if_sanitized();
    configure("offer_after", "0");
    const uint64_t threshold = threshold_above(24 * MIB);
    stock_add(16 * MIB);
    /* Polling for rest would disturb it. */
    sleep_for(1500 * MILLISECOND);
    (void)map_touched(12 * MIB);
    cr_assert(EVENTUALLY(rss_bytes() <= threshold));
    sleep_for(1500 * MILLISECOND);
    fixture_v2_group(GROUP, LARGE, LARGE, 0);
    cr_assert(EVENTUALLY(stock_left() == 0));
}

static void run_out_of_descriptors(void *unused)
{
    (void)unused;
    REQUIRE(statistic("memory_limit") == LARGE * MIB);
    REQUIRE(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0}) == 0);
    gauge_expire();
    REQUIRE(statistic("memory_limit") == LARGE * MIB);
    REQUIRE(statistic("threshold_source") == ORIGIN_CGROUP);
}

Test(following, limits_are_kept_while_descriptors_have_run_out, .init = in_roomy_group)
{
    cr_assert_eq(status_of_child(run_out_of_descriptors, NULL), 0);
}

static void assert_logged_once(const char *text)
{
    configure("background", "off");
    capture_log();
    configure("log", "info");
    for (int reading = 0; reading < 3; reading++) {
        gauge_expire();
        cr_assert_lt(statistic("rss_threshold"), UNLIMITED);
    }
    assert_logged(text);
}

Test(following, a_missing_sys_leaves_the_machine_and_says_so_once, .init = in_fixture)
{
    fixture_meminfo(LARGE, LARGE);
    fixture_process("0::/app\n", V2_MOUNT);
    assert_logged_once("cannot find a memory cgroup");
    cr_assert_eq(statistic("threshold_source"), ORIGIN_MACHINE);
}

Test(following, a_missing_meminfo_leaves_the_group_and_says_so_once, .init = in_roomy_group)
{
    cr_assert_eq(unlink(fixture_path("/proc/meminfo")), 0);
    assert_logged_once("cannot read /proc/meminfo");
    cr_assert_eq(statistic("threshold_source"), ORIGIN_CGROUP);
}

Test(following, what_is_missing_is_no_warning, .init = in_fixture)
{
    capture_log();
    cr_assert_eq(statistic("threshold_source"), ORIGIN_LIMIT);
    cr_assert_str_empty(take_log());
}

static void live_without_proc(void *log)
{
    REQUIRE(dup2(*(int *)log, STDERR_FILENO) == STDERR_FILENO);
    const char *const empty = fixture_root();
    if (chroot(empty) != 0 && (unshare(CLONE_NEWUSER) != 0 || chroot(empty) != 0))
        _exit(77);
    configure("log_file", "stderr");
    configure("log", "info");
    REQUIRE(statistic("threshold_source") == ORIGIN_LIMIT);
    configure("rss_threshold", "16M");
    stock_add(48 * MIB);
    REQUIRE(stock_left() <= 17 * MIB && stock_left() >= 8 * MIB);
}

Test(following, with_no_proc_at_all_an_estimate_holds_the_threshold)
{
    char text[8192] = "";
    skip_if_sanitized();
    (void)fixture_root();
    int log = memfd_create("log", 0);
    const int status = status_of_child(live_without_proc, &log);
    if (WIFEXITED(status) && WEXITSTATUS(status) == 77)
        cr_skip_test("chroot is not allowed here");
    cr_assert_gt(pread(log, text, sizeof text - 1, 0), 0);
    cr_assert_eq(status, 0, "%s", text);
    cr_assert(strstr(text, "estimating RSS") && strstr(text, "memory cgroup"), "%s", text);
}
