/* The memory of what has expired comes back by itself, and before any other. */
#include <signal.h>
#include <sys/time.h>

#include "cache/cache.h"
#include "unit/cache_helpers.h"
#include "unit/clocks.h"

SUITE(cache_expiry_memory);

/* Of the keys below `end`, every `step`th lasts for ever, and the others for an hour. */
static purgeable_cache *mixed_cache(uint64_t end, uint64_t step, size_t size)
{
    purgeable_cache *const cache = purgeable_cache_create("mixed");
    for (uint64_t key = 0; key < end; key++)
        put_range_for(cache, key, key + 1, size, key % step ? HOUR : 0);
    return cache;
}

Test(cache_expiry_memory, all_of_it_leaves_rss_with_no_call)
{
    skip_if_sanitized();
    configure("offer_after", "off");
    purgeable_cache *const cache = purgeable_cache_create("all");
    const uint64_t before = rss_bytes();
    purgeable_cache_set_ttl(cache, HOUR);
    put_range(cache, 0, 400000, 50);
    put_range(cache, 400000, 400500, 20000);
    put_range(cache, 500000, 500010, MIB);
    (void)put_patterned_region(cache, 600000, 10 * MIB);
    cr_assert_gt(rss_bytes(), before + 55 * MIB);
    suspend_for(HOUR);
    cr_assert(EVENTUALLY(rss_bytes() < before + 3 * MIB + rss_lag()));
    cr_assert(EVENTUALLY(purgeable_cache_count(cache) == 0));
}

Test(cache_expiry_memory, it_leaves_rss_from_among_live_entries)
{
    skip_if_sanitized();
    configure("offer_after", "off");
    const uint64_t before = rss_bytes();
    purgeable_cache *const cache = mixed_cache(100000, 2, 400);
    const uint64_t full = rss_bytes() - before;
    suspend_for(HOUR);
    cr_assert(EVENTUALLY(rss_bytes() < before + full * 6 / 10));
    cr_assert_eq(count_present(cache, 0, 100000, 1, 400), 50000);
}

Test(cache_expiry_memory, thread_comes_back_for_each_later_deadline)
{
    purgeable_cache *const caches[] = {purgeable_cache_create("a"), purgeable_cache_create("b")};
    for (uint64_t key = 0; key < 6000; key++)
        put_range_for(caches[key % 2], key, key + 1, 100, (1 + key % 3) * HOUR);
    for (size_t left = 3; left-- > 0;) {
        (void)purgeable_offer();
        suspend_for(HOUR);
        cr_assert(EVENTUALLY(purgeable_cache_count(caches[0]) == left * 1000 &&
                             purgeable_cache_count(caches[1]) == left * 1000));
    }
}

/* The thread comes to the mixed cache in the lap that empties the other, or in the next. */
static void wait_for_the_thread(void *mixed)
{
    purgeable_cache *const later = purgeable_cache_create("later");
    for (unsigned lap = 0; lap < 2; lap++) {
        put_range_for(later, 0, 1, 8, HOUR);
        suspend_for(HOUR);
        REQUIRE(EVENTUALLY(purgeable_cache_count(later) == 0));
    }
    REQUIRE(purgeable_cache_count(mixed) == 20000);
    REQUIRE(count_present(mixed, 0, 20000, 1, 400) == 10000);
    purgeable_cache_expire(mixed);
    REQUIRE(purgeable_cache_count(mixed) == 10000);
}

Test(cache_expiry_memory, thread_copies_nothing_live_that_a_fork_shares)
{
    purgeable_cache *const cache = mixed_cache(20000, 2, 400);
    cr_assert_eq(status_of_child(wait_for_the_thread, cache), 0);
    suspend_for(HOUR);
    cr_assert(EVENTUALLY(purgeable_cache_count(cache) == 10000), "it is shared no longer");
}

static void wait_for_all_to_go(void *cache)
{
    REQUIRE(has_pattern(cache, 0, 8, 0));
    suspend_for(HOUR);
    REQUIRE(EVENTUALLY(purgeable_cache_count(cache) == 0));
}

Test(cache_expiry_memory, child_of_a_fork_gets_it_back_too)
{
    purgeable_cache *const cache = purgeable_cache_create("inherited");
    put_range_for(cache, 0, 20000, 8, HOUR);
    cr_assert_eq(status_of_child(wait_for_all_to_go, cache), 0);
}

/* The live things are older and colder, so the policy alone would take them first. */
static void check_that_it_goes_first(void (*press)(void))
{
    purgeable_region *const region = unlocked_region(4 * MIB, 1);
    purgeable_cache *const other = purgeable_cache_create("other");
    put_range(other, 0, 5000, 400);
    purgeable_cache *const cache = mixed_cache(80000, 4, 400);
    for (uint64_t first = 1; first < 4; first++)
        cr_assert_eq(count_present(cache, first, 80000, 4, 400), 20000);
    suspend_for(HOUR);
    press();
    cr_assert_gt(cache_statistic(cache, "evictions_expired"), 20000);
    cr_assert_eq(count_present(cache, 0, 80000, 4, 400), 20000);
    cr_assert_eq(count_present(other, 0, 5000, 1, 400), 5000);
    cr_assert_not(purgeable_region_is_discarded(region));
}

static void request(void)
{
    cr_assert_geq(purgeable_reclaim(16 * MIB), 16 * MIB);
}

static void fill_past_a_threshold(void)
{
    configure_number("rss_threshold", rss_bytes() + MIB);
    put_range(purgeable_cache_create("new"), 0, 25000, 400);
}

Test(cache_expiry_memory, request_takes_it_before_anything_live, .init = leave_alone)
{
    check_that_it_goes_first(request);
}

Test(cache_expiry_memory, threshold_takes_it_before_anything_live, .init = leave_alone)
{
    skip_if_sanitized();
    check_that_it_goes_first(fill_past_a_threshold);
}

Test(cache_expiry_memory, threshold_takes_it_first_with_the_thread_too, .init = leave_alone)
{
    skip_if_sanitized();
    configure("background", "on");
    check_that_it_goes_first(fill_past_a_threshold);
}

static struct latch *stuck_latch;

static void come_unstuck(int number)
{
    (void)number;
    latch_unlock(stuck_latch);
}

/* All its entries have expired, and are in the first of two stripes, which is locked. */
static purgeable_cache *stuck_cache(void)
{
    purgeable_cache *const cache = purgeable_cache_create("stuck");
    put_range_for(cache, 0, 20000, 400, HOUR);
    add_stripe(cache);
    suspend_for(HOUR);
    stuck_latch = &cache->stripes.first.storage.latch;
    latch_lock(stuck_latch);
    return cache;
}

Test(cache_expiry_memory, pressure_waits_for_a_writer_that_was_preempted, .init = leave_alone)
{
    purgeable_region *const region = unlocked_region(4 * MIB, 1);
    (void)stuck_cache();
    cr_assert_eq(sigaction(SIGALRM, &(struct sigaction){.sa_handler = come_unstuck}, NULL), 0);
    cr_assert_eq(setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 5000}, NULL), 0);
    cr_assert_geq(purgeable_reclaim(2 * MIB), 2 * MIB);
    cr_assert_not(purgeable_region_is_discarded(region));
}

Test(cache_expiry_memory, pressure_gives_up_on_one_that_has_stopped, .init = leave_alone)
{
    purgeable_region *const region = unlocked_region(4 * MIB, 1);
    const purgeable_cache *const cache = stuck_cache();
    cr_assert_geq(purgeable_reclaim(2 * MIB), 2 * MIB);
    cr_assert(purgeable_region_is_discarded(region));
    cr_assert_eq(cache->history.lap.given_up_on, 1);
    latch_unlock(stuck_latch);
}

Test(cache_expiry_memory, pressure_closes_holes_that_were_too_small_before, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("holes");
    for (uint64_t key = 0; key < 80000; key++)
        put_range_for(cache, key, key + 1, 400, key % 8 ? 0 : HOUR);
    suspend_for(HOUR);
    purgeable_cache_expire(cache);
    cr_assert_geq(purgeable_reclaim(2 * MIB), 2 * MIB);
    cr_assert_eq(purgeable_cache_count(cache), 70000);
}

Test(cache_expiry_memory, segment_that_the_kernel_took_is_not_read, .init = leave_alone)
{
    need_page_out();
    purgeable_cache *const cache = purgeable_cache_create("taken");
    put_range_for(cache, 0, 5000, 100, HOUR);
    purgeable_ref ref = hold(cache, 2500);
    const void *const address = ref.data;
    purgeable_cache_release(&ref);
    (void)purgeable_offer();
    cr_assert(force_out(address));
    suspend_for(HOUR);
    purgeable_cache_expire(cache);
    cr_assert_eq(purgeable_cache_count(cache), 0);
    cr_assert_gt(cache_statistic(cache, "evictions_discarded"), 0);
}
