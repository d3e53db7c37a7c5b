/* Offers to the real kernel, and taking them back. */
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "unit/harness.h"

SUITE(offer);

static void set_up(void)
{
    leave_alone();
    capture_log();
}

Test(offer, lock_takes_back_every_byte_for_good, .init = set_up)
{
    need_page_out();
    purgeable_region *const region = unlocked_region(MIB, 1);
    void *const data = purgeable_region_data(region);
    cr_assert_eq(purgeable_offer(), MIB);
    cr_assert_eq(purgeable_offer(), 0);
    cr_assert(statistic("offered_bytes") == MIB && statistic("unlocked_bytes") == 0);
    cr_assert_not(purgeable_region_is_discarded(region));
    cr_assert(purgeable_region_lock(region));
    cr_assert_eq(purgeable_offer(), 0);
    cr_assert(page_out(data, MIB));
    cr_assert(pattern_holds(data, MIB, 1));
}

Test(offer, lock_fails_after_the_kernel_takes_one_page, .init = set_up)
{
    need_page_out();
    const size_t page = (size_t)getpagesize();
    for (size_t pages = 1; pages <= 9; pages += 4) {
        for (size_t taken = 0; taken < pages; taken++) {
            purgeable_region *const region = unlocked_region(pages * page, 1);
            char *const data = purgeable_region_data(region);
            cr_assert_gt(purgeable_offer(), 0);
            cr_assert(force_out(data + taken * page));
            if (taken % 2)
                cr_assert(purgeable_region_is_discarded(region));
            assert_fails(!purgeable_region_lock(region), ENODATA);
            cr_assert_eq(resident_pages(data, pages * page), 0);

            purgeable_region_set_rebuild(region, pattern_rebuild, (void *)2);
            cr_assert(purgeable_region_lock(region) && pattern_holds(data, pages * page, 2));
            purgeable_region_destroy(region);
        }
    }
    cr_assert_eq(statistic("kernel_discards"), 15);
}

Test(offer, makes_no_untouched_page_resident, .init = set_up)
{
    const size_t size = 256 * MIB, page = (size_t)getpagesize();
    char *const memory = purgeable_malloc(size);
    memory[size / 2 + page - 1] = 1;
    memory[0] = 0;
    purgeable_unlock(memory);
    cr_assert_eq(purgeable_offer(), size);
    cr_assert_eq(resident_pages(memory, size), 1);
    cr_assert(purgeable_lock(memory));
    cr_assert_eq(resident_pages(memory, size), 1);
    cr_assert_eq(memory[size / 2 + page - 1], 1);
}

Test(offer, happens_after_the_idle_time_and_not_before)
{
    configure("offer_after", "1h");
    configure("interval", "5ms");
    purgeable_region *const region = unlocked_region(MIB, 1);
    sleep_for(100 * MILLISECOND);
    cr_assert_eq(statistic("offered_bytes"), 0);
    configure("offer_after", "20ms");
    for (int round = 0; round < 2; round++) {
        cr_assert(EVENTUALLY(statistic("offered_bytes") == MIB));
        cr_assert(purgeable_region_lock(region));
        cr_assert_eq(statistic("offered_bytes"), 0);
        purgeable_region_unlock(region);
    }
}

Test(offer, time_of_zero_offers_at_the_last_unlock, .init = set_up)
{
    configure("offer_after", "0");
    purgeable_region *const region = unlocked_region(MIB, 1);
    cr_assert_eq(statistic("offered_bytes"), MIB);
    cr_assert(purgeable_region_lock(region) && purgeable_region_lock(region));
    purgeable_region_unlock(region);
    cr_assert_eq(statistic("offered_bytes"), 0);
    purgeable_region_unlock(region);
    cr_assert_geq(purgeable_reclaim(SIZE_MAX), MIB);
    cr_assert(purgeable_region_is_discarded(region));
}

Test(offer, pages_of_a_freed_region_are_safe_for_their_next_owner, .init = set_up)
{
    need_page_out();
    purgeable_region *const first = unlocked_region(MIB, 1);
    const void *const data = purgeable_region_data(first);
    const purgeable_region *const neighbour = purgeable_region_create(MIB);
    cr_assert(neighbour && purgeable_offer() == MIB);
    purgeable_region_destroy(first);
    cr_assert_eq(resident_pages(data, MIB), 0);
}

#define RACE_PAGES 8

struct race {
    char *data;
    size_t size;
    char *expected;
    atomic_bool over;
    size_t intact, lost;
};

/* Pages of zeros, pages that start with zeros, and full ones. */
static void write_awkward_content(char *data, size_t size)
{
    const size_t page = size / RACE_PAGES;
    pattern_fill(data, size, 1);
    memset(data + page, 0, page);
    memset(data + 3 * page, 0, page - 1);
    memset(data + 5 * page, 0, page / 2);
}

static bool rebuild_awkward(void *data, size_t size, void *context)
{
    ((struct race *)context)->lost++;
    write_awkward_content(data, size);
    return true;
}

static void run_race(size_t index, void *context)
{
    struct race *const race = context;
    if (index == 0) {
        while (!atomic_load(&race->over))
            REQUIRE(page_out(race->data, race->size));
        return;
    }
    uint64_t random = 1;
    const uint64_t enough = clock_now() + 2 * SECOND, too_long = enough + 30 * SECOND;
    while (clock_now() < (race->intact > 20 && race->lost > 20 ? enough : too_long)) {
        const size_t lost = race->lost;
        REQUIRE(purgeable_lock(race->data));
        race->intact += race->lost == lost;
        /* A page that was not really taken back must get the time to vanish. */
        for (uint64_t checks = 1 + random_below(&random, 16); checks > 0; checks--)
            REQUIRE(memcmp(race->data, race->expected, race->size) == 0);
        purgeable_unlock(race->data);
    }
    atomic_store(&race->over, true);
}

Test(offer, lock_that_races_the_kernel_returns_every_byte_or_fails, .init = set_up)
{
    need_page_out();
    configure("offer_after", "0");
    struct race race = {.size = RACE_PAGES * (size_t)getpagesize()};
    race.data = purgeable_malloc(race.size);
    race.expected = map_touched(race.size);
    write_awkward_content(race.data, race.size);
    write_awkward_content(race.expected, race.size);
    purgeable_region_set_rebuild(purgeable_region_of(race.data), rebuild_awkward, &race);
    purgeable_unlock(race.data);
    run_threads(2, run_race, &race);
    cr_assert(race.intact > 0 && race.lost > 0, "%zu intact, %zu lost", race.intact, race.lost);
}

Test(offer, direct_read_into_a_relocked_region_stays, .init = set_up)
{
    need_page_out();
    const int file = open(".", O_TMPFILE | O_RDWR | O_DIRECT, 0600);
    char *const source = map_touched(MIB);
    pattern_fill(source, MIB, 2);
    if (file < 0 || write(file, source, MIB) != (ssize_t)MIB)
        cr_skip_test("this file system has no O_DIRECT");

    /* The device writes behind the page tables, to pages with witnesses and to pages of zeros. */
    char *const memory = purgeable_malloc(MIB);
    pattern_fill(memory, MIB / 2, 1);
    memset(memory + MIB / 2, 0, MIB / 2);
    purgeable_unlock(memory);
    cr_assert(purgeable_offer() == MIB && purgeable_lock(memory));
    cr_assert_eq(pread(file, memory, MIB, 0), MIB);
    cr_assert(page_out(memory, MIB));
    cr_assert(pattern_holds(memory, MIB, 2));
}

static void take_back_in_child(void *regions)
{
    purgeable_region *const region = *(purgeable_region **)regions;
    void *const data = purgeable_region_data(region);
    REQUIRE(purgeable_region_lock(region) && page_out(data, MIB) && pattern_holds(data, MIB, 1));
    pattern_fill(data, MIB, 2);
    purgeable_region_unlock(region);
    REQUIRE(purgeable_offer() == MIB && force_out(data) && !purgeable_region_lock(region));
}

Test(offer, parent_and_child_take_back_independently, .init = set_up)
{
    need_page_out();
    purgeable_region *region = unlocked_region(MIB, 1);
    void *const data = purgeable_region_data(region);
    cr_assert_eq(purgeable_offer(), MIB);
    cr_assert_eq(status_of_child(take_back_in_child, &region), 0);
    cr_assert(purgeable_region_lock(region) && page_out(data, MIB));
    cr_assert(pattern_holds(data, MIB, 1));
}

Test(offer, mlocked_memory_is_kept_and_not_counted_with_one_warning, .init = set_up)
{
    skip_if_sanitized();
    const size_t size = 256 * KIB;
    purgeable_region *const pinned = unlocked_region(size, 1);
    const purgeable_region *const neighbour = unlocked_region(size, 2);
    char *const data = purgeable_region_data(pinned);
    if (mlock(data + size / 2, 1) != 0)
        cr_skip_test("mlock is not allowed");
    cr_assert_eq(purgeable_offer(), size);
    for (int round = 0; round < 4 && !purgeable_region_is_discarded(neighbour); round++)
        (void)purgeable_reclaim(size);
    cr_assert(purgeable_region_is_discarded(neighbour));
    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert_eq(statistic("discarded_bytes"), size);
    cr_assert(purgeable_region_lock(pinned) && pattern_holds(data, size, 1));

    purgeable_region_unlock(pinned);
    cr_assert(purgeable_region_discard(pinned));
    cr_assert_eq(statistic("discarded_bytes"), size);
    purgeable_region_destroy(pinned);
    const char *const zeroed = purgeable_calloc(1, size);
    cr_assert(zeroed[0] == 0 && memcmp(zeroed, zeroed + 1, size - 1) == 0);
    assert_logged("mlock");
}

Test(offer, mlockall_frees_nothing_and_loses_nothing, .init = set_up)
{
    skip_if_sanitized();
    purgeable_region *const region = unlocked_region(MIB, 1);
    purgeable_cache *const cache = purgeable_cache_create("locked");
    cr_assert_eq(purgeable_cache_put(cache, "k", 1, "v", 1, 0), 0);
    if (mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) != 0)
        cr_skip_test("mlockall is not allowed");
    cr_assert_eq(purgeable_offer(), 0);
    cr_assert_eq(purgeable_reclaim(SIZE_MAX), 0);
    cr_assert_eq(statistic("discarded_bytes"), 0);
    cr_assert(purgeable_region_lock(region) &&
              pattern_holds(purgeable_region_data(region), MIB, 1));
    cr_assert_eq(purgeable_cache_count(cache), 1);
    assert_logged("mlock");
}

/* This is what a kernel before 4.5, or a sandbox, answers. */
static bool refuse_madv_free(void)
{
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[2])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, MADV_FREE, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EINVAL),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    const struct sock_fprog filter = {COUNT_OF(steps), steps};
    return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
           prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0;
}

Test(offer, without_madv_free_only_the_library_discards, .init = set_up)
{
    if (!refuse_madv_free())
        cr_skip_test("seccomp filters are not allowed");
    configure("log", "info");
    configure("offer_after", "0");
    purgeable_region *const region = unlocked_region(MIB, 1);
    cr_assert_eq(purgeable_offer(), 0);
    cr_assert(strstr(take_log(), "no MADV_FREE"));
    cr_assert(purgeable_region_lock(region) &&
              pattern_holds(purgeable_region_data(region), MIB, 1));
    purgeable_region_unlock(region);
    cr_assert_geq(purgeable_reclaim(SIZE_MAX), MIB);
}

Test(offer, one_that_fails_midway_leaves_the_region_whole, .init = set_up)
{
    purgeable_region *const earlier = unlocked_region(MIB, 1);
    cr_assert(purgeable_offer() == MIB && purgeable_region_lock(earlier));
    if (!refuse_madv_free())
        cr_skip_test("seccomp filters are not allowed");
    purgeable_region_unlock(earlier);
    cr_assert_eq(purgeable_offer(), 0);
    cr_assert_eq(statistic("unlocked_bytes"), MIB);
    cr_assert(purgeable_region_lock(earlier));
    cr_assert(pattern_holds(purgeable_region_data(earlier), MIB, 1));
}
