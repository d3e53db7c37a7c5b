/* The contract, by handle. */
#include <linux/seccomp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "unit/harness.h"

SUITE(region);

Test(region, is_born_locked_and_locks_nest, .init = leave_alone)
{
    purgeable_region *const region = purgeable_region_create(10000);
    void *const data = purgeable_region_data(region);
    cr_assert_eq((uintptr_t)data % (size_t)getpagesize(), 0);
    cr_assert_eq(purgeable_region_size(region), 10000);
    pattern_fill(data, 10000, 1);

    assert_fails(!purgeable_region_discard(region), EBUSY);
    cr_assert(purgeable_region_lock(region));
    purgeable_region_unlock(region);
    assert_fails(!purgeable_region_discard(region), EBUSY);
    cr_assert(pattern_holds(data, 10000, 1));

    purgeable_region_unlock(region);
    cr_assert_not(purgeable_region_is_discarded(region));
    cr_assert(purgeable_region_discard(region));
    cr_assert(purgeable_region_is_discarded(region));
    cr_assert(purgeable_region_discard(region));
    assert_fails(!purgeable_region_lock(region), ENODATA);
    assert_fails(!purgeable_region_lock(region), ENODATA);
    cr_assert_eq(purgeable_region_data(region), data);
    purgeable_region_destroy(region);
    purgeable_region_destroy(NULL);
}

Test(region, discard_takes_the_pages_out_of_memory, .init = leave_alone)
{
    const size_t size = 32 * MIB;
    purgeable_region *const region = unlocked_region(size, 1);
    void *const data = purgeable_region_data(region);
    cr_assert_eq(resident_pages(data, size), size / (size_t)getpagesize());
    const uint64_t before = rss_bytes();
    cr_assert(purgeable_region_discard(region));
    cr_assert_eq(resident_pages(data, size), 0);
    cr_assert_leq(rss_bytes(), before - size + MIB);
}

Test(region, full_reclaim_spares_every_locked_byte_at_every_size, .init = leave_alone)
{
    purgeable_region *regions[600];
    uint64_t random = 1;
    for (size_t i = 0; i < COUNT_OF(regions); i++) {
        regions[i] = unlocked_region(random_below(&random, UINT64_C(16) << (i % 17)), i);
        if (i % 3 == 0)
            cr_assert(purgeable_region_lock(regions[i]));
    }
    cr_assert_gt(purgeable_reclaim(SIZE_MAX), 0);
    for (size_t i = 0; i < COUNT_OF(regions); i++) {
        const void *const data = purgeable_region_data(regions[i]);
        const size_t size = purgeable_region_size(regions[i]);
        cr_assert_eq(purgeable_region_is_discarded(regions[i]), i % 3 != 0);
        cr_assert(i % 3 == 0 ? pattern_holds(data, size, i) : resident_pages(data, size) == 0);
        purgeable_region_destroy(regions[i]);
    }
}

static void unlock_it(size_t index, void *region)
{
    (void)index;
    purgeable_region_unlock(region);
}

Test(region, any_thread_may_unlock, .init = leave_alone)
{
    purgeable_region *const region = purgeable_region_create(1);
    run_threads(1, unlock_it, region);
    cr_assert(purgeable_region_discard(region));
}

Test(region, counters_follow_each_state, .init = leave_alone)
{
    purgeable_region *const region = purgeable_region_create(MIB);
    memset(purgeable_region_data(region), 1, MIB);
    cr_assert_eq(statistic("regions"), 1);
    cr_assert_eq(statistic("locked_bytes"), MIB);
    cr_assert_eq(statistic("unlocked_bytes"), 0);
    purgeable_region_unlock(region);
    cr_assert_eq(statistic("locked_bytes"), 0);
    cr_assert_eq(statistic("unlocked_bytes"), MIB);
    cr_assert(purgeable_region_discard(region));
    cr_assert_not(purgeable_region_lock(region));
    cr_assert_eq(statistic("unlocked_bytes"), 0);
    cr_assert_eq(statistic("discarded_bytes"), MIB);
    cr_assert_eq(statistic("discards"), 1);
    cr_assert_eq(statistic("failed_locks"), 1);
    purgeable_region_destroy(region);
    cr_assert_eq(statistic("regions"), 0);
}

Test(region, many_small_ones_need_few_mappings_and_give_their_records_back, .init = leave_alone)
{
    skip_if_sanitized();
    const size_t count = 200000;
    purgeable_region **const regions = (purgeable_region **)(void *)map_touched(count * 8);
    const size_t mappings = mapping_count();
    for (size_t i = 0; i < count; i++)
        REQUIRE((regions[i] = purgeable_region_create(4096)));
    cr_assert_lt(mapping_count(), mappings + 100);
    const uint64_t full = rss_bytes();
    for (size_t i = 0; i < count; i++)
        purgeable_region_destroy(regions[i]);
    cr_assert_lt(rss_bytes(), full - count * 48);
}

/* Any system call but read, write and exit now kills the process. */
static void lock_in_strict_mode(void *region)
{
    void *const data = purgeable_region_data(region);
    REQUIRE(purgeable_region_lock(region));
    purgeable_region_unlock(region);
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) != 0)
        _exit(77);
    for (int round = 0; round < 1000; round++) {
        REQUIRE(purgeable_region_lock(region));
        purgeable_region_unlock(region);
        REQUIRE(purgeable_lock(data));
        purgeable_unlock(data);
    }
    syscall(SYS_exit, 0);
}

Test(region, warm_lock_and_unlock_make_no_system_call, .init = leave_alone)
{
    skip_if_sanitized();
    const int status = status_of_child(lock_in_strict_mode, unlocked_region(16 * MIB, 1));
    if (WIFEXITED(status) && WEXITSTATUS(status) == 77)
        cr_skip_test("seccomp's strict mode is not allowed");
    cr_assert_eq(status, 0);
}

static void *released;

static void note_release(void *data)
{
    released = data;
}

Test(region, adopt_drops_only_the_pages_wholly_inside, .init = leave_alone)
{
    const size_t page = (size_t)getpagesize();
    char *const heap = map_touched(8 * page);
    char *const buffer = heap + 100;
    purgeable_region *const region = purgeable_region_adopt(buffer, 6 * page, note_release);
    cr_assert_eq(purgeable_region_data(region), buffer);
    cr_assert_eq(purgeable_region_of(buffer), region);
    purgeable_unlock(buffer);
    cr_assert_geq(purgeable_reclaim(SIZE_MAX), 5 * page);
    cr_assert_eq(statistic("discarded_bytes"), 5 * page);
    cr_assert_eq(resident_pages(heap + page, 5 * page), 0);
    assert_fails(!purgeable_region_lock(region), ENODATA);

    cr_assert_null(released);
    purgeable_region_destroy(region);
    cr_assert_eq(released, buffer);
    cr_assert_null(purgeable_region_of(buffer));
    for (size_t i = 0; i < page; i++)
        REQUIRE(heap[i] == 1 && heap[6 * page + i] == 1);
}

Test(region, adopted_buffer_with_no_whole_page_is_left_to_its_owner, .init = leave_alone)
{
    char *const buffer = malloc(100);
    purgeable_region *const region = purgeable_region_adopt(buffer, 100, free);
    pattern_fill(buffer, 100, 1);
    purgeable_region_unlock(region);
    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert(purgeable_region_lock(region));
    cr_assert(pattern_holds(buffer, 100, 1));
    purgeable_region_destroy(region);
}

Test(region, adopt_refuses_what_is_already_purgeable, .init = capture_log)
{
    assert_fails(!purgeable_region_adopt(purgeable_malloc(MIB), MIB, NULL), EINVAL);
    assert_logged("purgeable_region_adopt");
    assert_fails(!purgeable_region_adopt(NULL, MIB, NULL), EINVAL);
    assert_logged("purgeable_region_adopt");
}

static void race_reclaim(size_t index, void *context)
{
    purgeable_region **const regions = context;
    uint64_t random = index;
    for (size_t round = 0; round < 20000; round++) {
        const size_t chosen = random_below(&random, 16);
        if (index == 0 && round % 8 == 0)
            (void)purgeable_reclaim(16 * KIB);
        REQUIRE(purgeable_region_lock(regions[chosen]));
        REQUIRE(pattern_holds(purgeable_region_data(regions[chosen]), 5000, chosen));
        purgeable_region_unlock(regions[chosen]);
    }
}

Test(region, locks_that_race_the_reclaimer_see_whole_content, .init = leave_alone)
{
    purgeable_region *regions[16];
    for (size_t i = 0; i < COUNT_OF(regions); i++) {
        regions[i] = unlocked_region(5000, i);
        purgeable_region_set_rebuild(regions[i], pattern_rebuild, (void *)i);
    }
    run_threads(4, race_reclaim, regions);
    cr_assert_gt(statistic("rebuilds"), 100);
    cr_assert_eq(statistic("locked_bytes"), 0);
}
