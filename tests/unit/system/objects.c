/* Objects in the program's own heap, under a threshold. */
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "reclaim/gauge.h"
#include "reclaim/objects.h"
#include "unit/system/stock.h"

#define OBJECTS UINT64_C(16000)
#define SIZE 4000

static purgeable_cache *cache;
static purgeable_object_type *type;

static void set_up(void)
{
    skip_if_sanitized();
    leave_alone();
    configure("background", "on");
    cache = purgeable_cache_create("test");
    type = purgeable_object_type_create(free);
}

TestSuite(objects, .timeout = 120, .init = set_up);

static void put_object(uint64_t key, size_t size)
{
    void *const object = memset(malloc(size), 1, size);
    cr_assert_eq(purgeable_cache_put_object(cache, &key, sizeof key, object, size, type, 0), 0);
}

Test(objects, their_pages_leave_rss_and_no_more_go_than_must)
{
    for (uint64_t key = 0; key < OBJECTS; key++)
        put_object(key, SIZE);
    const uint64_t threshold = threshold_above(8 * MIB);
    (void)map_touched(24 * MIB);
    cr_assert(EVENTUALLY(rss_bytes() <= threshold));
    sleep_for(300 * MILLISECOND);
    cr_assert_gt(purgeable_cache_count(cache), OBJECTS / 3);
}

Test(objects, a_request_returns_their_pages_before_it_returns)
{
    configure("background", "off");
    for (uint64_t key = 0; key < OBJECTS; key++)
        put_object(key, SIZE);
    const uint64_t before = rss_bytes();
    cr_assert_geq(purgeable_reclaim(32 * MIB), 32 * MIB);
    cr_assert_lt(rss_bytes(), before - 24 * MIB);
}

/* Each shares its page with a block that stays. */
static void put_among_others(uint64_t first, uint64_t end)
{
    static void *volatile neighbour;
    for (uint64_t key = first; key < end; key++) {
        put_object(key, 2000);
        neighbour = memset(malloc(2000), 1, 2000);
    }
    cr_assert(neighbour);
}

Test(objects, eviction_stops_when_it_frees_no_page)
{
    put_among_others(0, 2 * OBJECTS);
    (void)threshold_above(MIB);
    (void)map_touched(96 * MIB);
    cr_assert(EVENTUALLY(purgeable_cache_count(cache) < 2 * OBJECTS));
    sleep_for(SECOND);
    const size_t left = purgeable_cache_count(cache);
    cr_assert_gt(left, OBJECTS);

    /* Other memory still goes, and new objects take the place of old ones. */
    stock_add(4 * MIB);
    cr_assert(EVENTUALLY(stock_left() == 0));
    put_among_others(2 * OBJECTS, 4 * OBJECTS);
    cr_assert(EVENTUALLY(purgeable_cache_count(cache) < left + left / 2));
    cr_assert_gt(purgeable_cache_count(cache), left / 2);
}

/* Returns how many are left once their eviction has been found futile. */
static size_t press_in_vain(void)
{
    const size_t count = purgeable_cache_count(cache);
    configure("rss_threshold", "32M");
    cr_assert(EVENTUALLY(purgeable_cache_count(cache) < count));
    sleep_for(2 * SECOND);
    return purgeable_cache_count(cache);
}

static void free_with_a_fault(void *object)
{
    (void)munmap(map_touched(1), 1);
    free(object);
}

Test(objects, faults_that_add_nothing_to_rss_do_not_keep_eviction_going)
{
    type = purgeable_object_type_create(free_with_a_fault);
    put_among_others(0, 2 * OBJECTS);
    cr_assert_gt(press_in_vain(), OBJECTS / 2);
}

static void free_slowly(void *object)
{
    sleep_for(100 * MICROSECOND);
    free(object);
}

/* One trial's destructors take longer than other memory is made to wait. */
Test(objects, nor_do_slow_destructors)
{
    type = purgeable_object_type_create(free_slowly);
    put_among_others(0, 2 * OBJECTS);
    cr_assert_gt(press_in_vain(), OBJECTS);
}

static atomic_bool is_stuck;
static _Thread_local bool is_writer;

static void free_or_get_stuck(void *object)
{
    if (!is_writer && !atomic_exchange(&is_stuck, true))
        sleep_for(100 * SECOND);
    free(object);
}

/* The writer's own calls run the other destructors. */
Test(objects, what_came_while_a_stuck_destructor_was_waited_for_still_goes)
{
    is_writer = true;
    type = purgeable_object_type_create(free_or_get_stuck);
    uint64_t key = 0;
    for (; key < OBJECTS; key++)
        put_object(key, SIZE);
    (void)threshold_above(MIB);
    (void)map_touched(8 * MIB);
    cr_assert(EVENTUALLY(atomic_load(&is_stuck)));
    for (const uint64_t end = key + OBJECTS; key < end; key++)
        put_object(key, SIZE);
    cr_assert(EVENTUALLY(purgeable_cache_count(cache) < OBJECTS + OBJECTS / 8));
}

/* Every page is then write-protected, and glibc's free writes to it. */
Test(objects, nor_do_those_that_a_fork_leaves_behind)
{
    put_among_others(0, 2 * OBJECTS);
    const pid_t child = fork();
    if (child == 0)
        _exit(0);
    cr_assert_eq(waitpid(child, NULL, 0), child);
    cr_assert_gt(press_in_vain(), OBJECTS / 2);
}

Test(objects, none_go_for_new_ones_that_only_replace_others)
{
    put_among_others(0, 2 * OBJECTS);
    const size_t left = press_in_vain();
    purgeable_cache *const first = cache;
    for (uint64_t round = 0; round < 2 * OBJECTS; round++)
        put_object(2 * OBJECTS + round % 10, SIZE);
    cache = purgeable_cache_create("limited");
    purgeable_cache_set_count_limit(cache, 10);
    for (uint64_t key = 0; key < 2 * OBJECTS; key++)
        put_object(key, SIZE);
    sleep_for(SECOND / 2);
    cr_assert_geq(purgeable_cache_count(first), left);
}

/* The holes that the old ones leave are too small for the new. */
Test(objects, a_clear_gives_new_ones_no_room_to_pass_the_threshold)
{
    put_among_others(0, 3 * OBJECTS);
    (void)press_in_vain();
    purgeable_cache_clear(cache);
    sleep_for(SECOND / 4);
    const uint64_t before = rss_bytes();
    for (uint64_t key = 0; key < OBJECTS / 2; key++)
        put_object(key, 10000);
    cr_assert(EVENTUALLY(rss_bytes() < before + 32 * MIB));
}

Test(objects, nor_do_removals_among_the_puts)
{
    put_among_others(0, 3 * OBJECTS);
    const size_t left = press_in_vain();
    const uint64_t before = rss_bytes();
    for (uint64_t key = 3 * OBJECTS - 1; key > 3 * OBJECTS - left; key--) {
        (void)purgeable_cache_remove(cache, &key, sizeof key);
        if (key % 5 == 0)
            put_object(3 * OBJECTS + key, 10000);
    }
    cr_assert(EVENTUALLY(rss_bytes() < before + 32 * MIB));
}

Test(objects, nor_do_holes_that_the_program_has_filled)
{
    static void *volatile own;
    put_among_others(0, 3 * OBJECTS);
    (void)press_in_vain();
    for (uint64_t key = OBJECTS; key < 3 * OBJECTS; key++) {
        if (purgeable_cache_remove(cache, &key, sizeof key))
            own = memset(malloc(2000), 1, 2000);
    }
    const uint64_t before = rss_bytes();
    for (uint64_t key = 3 * OBJECTS; key < 6 * OBJECTS; key++)
        put_object(key, 2000);
    cr_assert(own && EVENTUALLY(rss_bytes() < before + 32 * MIB));
}

Test(objects, none_go_for_a_cache_that_is_cleared_and_filled_again)
{
    put_among_others(0, 3 * OBJECTS);
    (void)press_in_vain();
    purgeable_cache *const first = cache;
    cache = purgeable_cache_create("scratch");
    for (int round = 0; round < 8; round++) {
        purgeable_cache_clear(cache);
        for (uint64_t key = 0; key < 2400; key++)
            put_object(key, 10000);
        sleep_for(SECOND / 8);
    }
    cr_assert_gt(purgeable_cache_count(first), OBJECTS / 2);
}

Test(objects, large_ones_still_go_when_small_ones_free_no_page)
{
    put_among_others(0, OBJECTS);
    for (uint64_t key = OBJECTS; key < OBJECTS + 64; key++)
        put_object(key, MIB);
    const uint64_t threshold = threshold_above(MIB);
    (void)map_touched(32 * MIB);
    cr_assert(EVENTUALLY(rss_bytes() <= threshold));
}

Test(objects, a_large_one_that_was_held_goes_later_and_costs_no_small_ones)
{
    put_among_others(0, 2 * OBJECTS);
    (void)threshold_above(MIB);
    (void)map_touched(32 * MIB);
    cr_assert(EVENTUALLY(purgeable_cache_count(cache) < 2 * OBJECTS));
    sleep_for(SECOND);
    const size_t left = purgeable_cache_count(cache);

    const uint64_t key = 2 * OBJECTS;
    purgeable_ref ref;
    put_object(key, 20 * MIB);
    if (purgeable_cache_get(cache, &key, sizeof key, &ref)) {
        sleep_for(SECOND / 2);
        purgeable_cache_release(&ref);
    }
    cr_assert(EVENTUALLY(purgeable_cache_count(cache) <= left));
    cr_assert_not(purgeable_cache_get(cache, &key, sizeof key, &ref));
    cr_assert_gt(purgeable_cache_count(cache), left - 5000);
}

Test(objects, a_stream_of_large_ones_is_held_when_small_ones_free_no_page)
{
    put_among_others(0, OBJECTS);
    (void)threshold_above(MIB);
    (void)map_touched(32 * MIB);
    cr_assert(EVENTUALLY(purgeable_cache_count(cache) < OBJECTS));
    sleep_for(SECOND);
    const uint64_t before = rss_bytes();
    reset_peak_rss();
    for (uint64_t key = OBJECTS; key < OBJECTS + 200; key++)
        put_object(key, 32 * KIB + key * 7919 % 64 * 64 * KIB);
    cr_assert_lt(peak_rss_bytes(), before + 48 * MIB);
}

/* A trial in which 8 MiB leave RSS, while as much comes in a page at a fault. */
static void try_beside_growth(void)
{
    void *const evicted = map_touched(8 * MIB);
    settle_rss();
    objects_note_evicted(8 * MIB, AIM_MEMORY);
    cr_assert_eq(munmap(evicted, 8 * MIB), 0);
    void *const grown =
        mmap(NULL, 8 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    (void)madvise(grown, 8 * MIB, MADV_NOHUGEPAGE);
    memset(grown, 1, 8 * MIB);
    settle_rss();
    objects_judge(0);
}

Test(objects, eviction_that_only_keeps_pace_goes_on_while_rss_grows_without_it)
{
    configure("background", "off");
    for (int trial = 0; trial < 4; trial++) {
        try_beside_growth();
        cr_assert_neq(objects_aim(gauge_rss().total), AIM_MEMORY);
        cr_assert_eq(objects_aim(gauge_rss().total + 4 * MIB), AIM_MEMORY);
    }
}

Test(objects, it_is_tried_once_more_if_rss_stays_level)
{
    configure("background", "off");
    try_beside_growth();
    cr_assert(EVENTUALLY(objects_aim(0) == AIM_MEMORY));
    try_beside_growth();
    sleep_for(SECOND);
    cr_assert_neq(objects_aim(0), AIM_MEMORY);
}

/* A trial in which 8 MiB leave RSS, while as much of a file comes in, many pages at a fault. */
Test(objects, growth_that_takes_few_faults_is_not_held_against_them)
{
    static const char zeros[64 * KIB];
    const size_t size = 8 * MIB;
    configure("background", "off");
    const int file = memfd_create("growth", MFD_CLOEXEC);
    for (size_t done = 0; done < size; done += sizeof zeros)
        cr_assert_eq(write(file, zeros, sizeof zeros), sizeof zeros);
    void *const evicted = map_touched(size);

    objects_note_evicted(size, AIM_MEMORY);
    cr_assert_eq(munmap(evicted, size), 0);
    const volatile char *const mapped = mmap(NULL, size, PROT_READ, MAP_SHARED, file, 0);
    cr_assert_neq(mapped, MAP_FAILED);
    for (size_t done = 0; done < size; done += 4 * KIB)
        REQUIRE(mapped[done] == 0);
    objects_judge(0);
    cr_assert_eq(objects_aim(gauge_rss().total), AIM_MEMORY);
}

Test(objects, nor_is_growth_that_the_faults_do_not_explain)
{
    configure("background", "off");
    char *const huge =
        mmap(NULL, 32 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    cr_assert_neq(huge, MAP_FAILED);
    (void)madvise(huge, 32 * MIB, MADV_HUGEPAGE);
    void *const evicted = map_touched(8 * MIB);

    objects_note_evicted(8 * MIB, AIM_MEMORY);
    cr_assert_eq(munmap(evicted, 8 * MIB), 0);
    const uint64_t faults = gauge_faults();
    memset(huge, 1, 32 * MIB);
    if ((gauge_faults() - faults) * (uint64_t)getpagesize() > 12 * MIB)
        cr_skip_test("the kernel gives no huge pages");
    objects_judge(0);
    cr_assert_eq(objects_aim(gauge_rss().total), AIM_MEMORY);
}
