/* The reclaimer against its own threshold, on real memory. */
#include <inttypes.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "heap/jemalloc.h"
#include "os/latch.h"
#include "reclaim/lock.h"
#include "reclaim/look.h"
#include "reclaim/release.h"
#include "reclaim/source.h"
#include "reclaim/thread.h"
#include "unit/system/stock.h"

TestSuite(reclaimer, .timeout = 120, .init = leave_alone);

/* The kernel's count of RSS lags a little, and the test's own code is paged in as it runs. */
#define SLACK (2 * MIB + rss_lag())

Test(reclaimer, the_least_recently_used_go_first)
{
    stock_add(8 * MIB);
    /* Using them from last to first turns the order of age against that of address. */
    for (size_t i = 0; i < stock_count; i++) {
        purgeable_region *const region = stock[stock_count - 1 - i];
        cr_assert(purgeable_region_lock(region));
        purgeable_region_unlock(region);
    }
    for (size_t left = stock_count; left > 0; left--) {
        while (stock_left() == left * STOCK_SIZE)
            cr_assert_gt(purgeable_reclaim(1), 0);
        cr_assert_eq(stock_left(), (left - 1) * STOCK_SIZE);
        cr_assert(purgeable_region_is_discarded(stock[left - 1]), "region %zu", left - 1);
    }
}

Test(reclaimer, what_is_cheap_to_rebuild_for_its_size_goes_first)
{
    purgeable_region *const dear = unlocked_region(64 * KIB, 1);
    purgeable_region *const large = unlocked_region(16 * MIB, 2);
    purgeable_region *const cheap = unlocked_region(64 * KIB, 3);
    purgeable_region_set_rebuild_cost(dear, 10 * SECOND);
    purgeable_region_set_rebuild_cost(large, 10 * SECOND);
    purgeable_region_set_rebuild_cost(cheap, 1);
    /* Their ages must differ by less than their costs do. */
    purgeable_region *const by_age[] = {dear, large, cheap};
    for (size_t i = 0; i < COUNT_OF(by_age); i++) {
        cr_assert(purgeable_region_lock(by_age[i]));
        purgeable_region_unlock(by_age[i]);
    }
    for (size_t gone = 1; gone <= COUNT_OF(by_age); gone++) {
        while (statistic("discards") < gone)
            cr_assert_gt(purgeable_reclaim(1), 0);
        cr_assert(purgeable_region_is_discarded(by_age[COUNT_OF(by_age) - gone]));
    }
}

/* jemalloc is told to keep them. glibc does so by itself, below a block that is in use. */
static void leave_freed_pages(size_t bytes)
{
    if (jemalloc_is_allocator()) {
        unsigned arena;
        cr_assert(mallctl_read("arenas.create", &arena, sizeof arena));
        cr_assert(mallctl_set_decay(arena, "dirty_decay_ms", -1));
        char *const buffer = mallocx(bytes, MALLOCX_ARENA(arena) | MALLOCX_TCACHE_NONE);
        dallocx(memset(buffer, 1, bytes), MALLOCX_TCACHE_NONE);
        return;
    }
    static char *volatile blocks[1024];
    const size_t count = bytes / (32 * KIB);
    for (size_t i = 0; i <= count; i++)
        memset(blocks[i] = malloc(32 * KIB), 1, 32 * KIB);
    for (size_t i = 0; i < count; i++)
        free(blocks[i]);
}

Test(reclaimer, freed_heap_pages_go_before_any_region)
{
    skip_if_sanitized();
    stock_add(8 * MIB);
    leave_freed_pages(24 * MIB);

    configure_number("rss_threshold", rss_bytes() - 8 * MIB);
    stock_add(STOCK_SIZE);
    cr_assert_geq(statistic("heap_purged_bytes"), 24 * MIB - SLACK);
    assert_stock_lost(0);
}

Test(reclaimer, goes_down_to_the_target_and_no_further)
{
    skip_if_sanitized();
    stock_add(32 * MIB);
    const uint64_t target = rss_bytes() - 16 * MIB;
    configure_number("rss_target", target);
    configure_number("rss_threshold", target + 8 * MIB);
    stock_add(STOCK_SIZE);
    const uint64_t rss = rss_bytes();
    cr_assert(rss > target - SLACK && rss < target + SLACK, "%" PRIu64 " for %" PRIu64, rss,
              target);
    cr_assert_eq(statistic("reclaims_threshold"), 1);
    assert_stock_lost(statistic("discards"));
}

Test(reclaimer, sparse_regions_do_not_stop_it_short_of_the_target)
{
    skip_if_sanitized();
    for (int i = 0; i < 64; i++) {
        char *const sparse = purgeable_malloc(MIB);
        *sparse = 1;
        purgeable_unlock(sparse);
    }
    stock_add(16 * MIB);
    const uint64_t threshold = rss_bytes() - 4 * MIB;
    configure("rss_target", "100%");
    configure_number("rss_threshold", threshold);
    stock_add(STOCK_SIZE);
    cr_assert_lt(rss_bytes(), threshold + SLACK);
}

Test(reclaimer, a_plain_mmap_over_the_threshold_is_answered)
{
    skip_if_sanitized();
    configure("background", "on");
    const uint64_t threshold = threshold_above(40 * MIB);
    stock_add(32 * MIB);
    cr_assert_eq(stock_left(), 32 * MIB);
    (void)map_touched(20 * MIB);
    cr_assert(EVENTUALLY(rss_bytes() <= threshold));
    cr_assert_geq(stock_left(), 8 * MIB);
}

Test(reclaimer, with_no_thread_the_allocating_one_holds_the_threshold)
{
    skip_if_sanitized();
    const size_t threads = thread_count();
    const uint64_t threshold = threshold_above(24 * MIB);
    reset_peak_rss();
    stock_add(96 * MIB);
    cr_assert_leq(peak_rss_bytes(), threshold + SLACK);
    cr_assert_geq(rss_bytes(), threshold / 10 * 9 - SLACK);
    cr_assert_eq(thread_count(), threads);
    assert_stock_lost(statistic("discards"));
}

Test(reclaimer, room_is_made_before_a_large_allocation_is_touched)
{
    skip_if_sanitized();
    const uint64_t threshold = threshold_above(32 * MIB);
    stock_add(28 * MIB);
    cr_assert(purgeable_malloc(16 * MIB));
    cr_assert_leq(rss_bytes() + 16 * MIB, threshold);
}

Test(reclaimer, a_mapped_file_counts_unless_the_scope_is_anonymous)
{
    skip_if_sanitized();
    const int file = memfd_create("data", 0);
    cr_assert_eq(ftruncate(file, 64 * MIB), 0);
    configure("rss_scope", "anonymous");
    (void)threshold_above(32 * MIB);
    stock_add(16 * MIB);
    cr_assert_neq(mmap(NULL, 64 * MIB, PROT_READ, MAP_SHARED | MAP_POPULATE, file, 0), MAP_FAILED);
    configure("rss_scope", "anonymous");
    stock_add(8 * MIB);
    assert_stock_lost(0);
    cr_assert_lt(statistic("rss_bytes"), rss_bytes() - 64 * MIB);

    stock_add(32 * MIB);
    cr_assert(stock_left() > 16 * MIB && stock_left() < 56 * MIB);
    configure("rss_scope", "all");
    stock_add(STOCK_SIZE);
    cr_assert_eq(stock_left(), STOCK_SIZE);
}

Test(reclaimer, backs_off_while_locked_memory_alone_is_over_the_threshold)
{
    enum {
        ALLOCATIONS = 2000
    };
    void *const locked = purgeable_malloc(8 * MIB);
    pattern_fill(locked, 8 * MIB, 1);
    configure("rss_threshold", "1M");
    const uint64_t start = clock_now();
    for (int i = 0; i < ALLOCATIONS; i++) {
        void *const memory = purgeable_malloc(MIB);
        cr_assert(memory);
        purgeable_free(memory);
    }
    /* A slow run is owed more efforts, and so is one whose RSS a sanitizer makes grow. */
    const uint64_t efforts = statistic("reclaims_threshold");
    cr_assert_gt(efforts, 0);
    cr_assert_lt(efforts, ALLOCATIONS / 20 + (clock_now() - start) / (100 * MILLISECOND));
    cr_assert(pattern_holds(locked, 8 * MIB, 1));

    configure("background", "on");
    purgeable_unlock(locked);
    cr_assert(EVENTUALLY(purgeable_is_discarded(locked)));
}

static void start_late(void *unused)
{
    (void)unused;
    const size_t threads = thread_count();
    REQUIRE(statistic("background_thread") == 0);
    const uint64_t before = stock_left();
    stock_add(16 * MIB);
    REQUIRE(thread_count() == threads + 1 && statistic("background_thread") == 1);
    (void)threshold_above(4 * MIB);
    (void)map_touched(8 * MIB);
    REQUIRE(EVENTUALLY(stock_left() <= before + 12 * MIB));
}

Test(reclaimer, the_thread_starts_at_first_use_and_again_after_fork)
{
    skip_if_sanitized();
    configure("background", "on");
    start_late(NULL);
    configure("rss_threshold", "off");
    const uint64_t left = stock_left();
    cr_assert_eq(status_of_child(start_late, NULL), 0);
    cr_assert_geq(stock_left() + 8 * MIB, left);
}

Test(reclaimer, a_spike_that_it_could_not_meet_does_not_excuse_it_afterwards)
{
    skip_if_sanitized();
    const uint64_t threshold = threshold_above(64 * MIB);
    stock_add(60 * MIB);
    purgeable_free(purgeable_malloc(400 * MIB));
    cr_assert_eq(stock_left(), 0);
    reset_peak_rss();
    stock_add(160 * MIB);
    cr_assert_leq(peak_rss_bytes(), threshold + SLACK);
}

/* A source that has whatever it is asked for, and notes how many slices that is each time. */
static uint64_t slices_asked[4];
static size_t releases;
static void (*during_second_release)(void);

static void survey_plenty(struct tally *tally)
{
    tally_add(tally, 1, SIZE_MAX / 2);
}

static size_t release_plenty(struct cutoff *cutoff)
{
    if (releases == COUNT_OF(slices_asked))
        return 0;
    slices_asked[releases++] = cutoff->enough / release_slice();
    if (releases == 2 && during_second_release)
        during_second_release();
    return cutoff->enough;
}

static void make_long_request(void)
{
    static const struct reclaim_source plenty = {.survey = survey_plenty,
                                                 .release = release_plenty};
    source_register(&plenty);
    (void)purgeable_reclaim(SIZE_MAX / 4);
    cr_assert_eq(releases, COUNT_OF(slices_asked));
}

Test(reclaimer, a_request_that_keeps_nobody_waiting_does_several_slices_for_each_survey)
{
    make_long_request();
    cr_assert_eq(slices_asked[0], 1);
    for (size_t i = 1; i < COUNT_OF(slices_asked); i++)
        cr_assert_gt(slices_asked[i], 1);
}

static _Atomic uint64_t most_asked;

/* It frees too little for a slice to grow. The first time, it stands for a writer that allocates
 * meanwhile. */
static size_t release_beside_a_writer(struct cutoff *cutoff)
{
    if (atomic_load(&most_asked) == 0)
        (void)look_spend(16 * MIB);
    atomic_store(&most_asked, max_u64(atomic_load(&most_asked), cutoff->enough));
    return 128 * KIB;
}

static size_t offer_nothing(const struct offer_terms *terms)
{
    (void)terms;
    return 0;
}

Test(reclaimer, what_is_allocated_during_one_look_is_made_up_for_in_the_next)
{
    skip_if_sanitized();
    static const struct reclaim_source source = {
        .survey = survey_plenty, .release = release_beside_a_writer, .offer = offer_nothing};
    source_register(&source);
    configure("background", "on");
    const uint64_t threshold = threshold_above(MIB);
    configure("rss_threshold", "off");
    cr_assert(EVENTUALLY(threads_are_watching()));
    (void)map_touched(64 * MIB);
    configure_number("rss_threshold", threshold);
    cr_assert(EVENTUALLY(atomic_load(&most_asked) >= 16 * MIB));
    cr_assert_lt(atomic_load(&most_asked), 32 * MIB);
}

/* As busy writers do, it defers as much as it settles. */
static unsigned settlements;

static enum hindrance settle_and_defer(void)
{
    settlements++;
    source_add_pending(-MIB);
    source_add_pending(MIB);
    return HINDRANCE_NONE;
}

Test(reclaimer, a_request_waits_for_what_was_deferred_and_not_for_what_others_defer_later)
{
    static const struct reclaim_source busy = {
        .survey = survey_plenty, .release = release_plenty, .settle = settle_and_defer};
    source_register(&busy);
    source_add_pending(3 * MIB);
    (void)purgeable_reclaim(1);
    cr_assert_eq(settlements, 3);
}

static pthread_t contender;
static atomic_bool contender_is_held;

static void hold_contender(int signal)
{
    (void)signal;
    atomic_store(&contender_is_held, true);
    while (atomic_load(&contender_is_held))
        nap(MILLISECOND);
}

static void *contend(void *unused)
{
    reclaim_unlock(reclaim_lock());
    return unused;
}

/* The signal keeps it waiting even while the lock is free, as a crowded processor would. */
static void start_contender(void)
{
    REQUIRE(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = hold_contender}, NULL) == 0);
    REQUIRE(pthread_create(&contender, NULL, contend, NULL) == 0);
    REQUIRE(EVENTUALLY(reclaim_lock_handover() > 0));
    REQUIRE(pthread_kill(contender, SIGUSR1) == 0);
    REQUIRE(EVENTUALLY(atomic_load(&contender_is_held)));
}

Test(reclaimer, a_request_goes_back_to_single_slices_while_another_thread_waits)
{
    skip_if_sanitized();
    during_second_release = start_contender;
    make_long_request();
    atomic_store(&contender_is_held, false);
    REQUIRE(pthread_join(contender, NULL) == 0);
    cr_assert(slices_asked[2] == 1 && slices_asked[3] == 1);
}
