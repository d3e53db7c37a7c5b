/* offer_after=auto. */
#include "base/patience.h"
#include "reclaim/policy.h"
#include "reclaim/source.h"
#include "unit/cache_helpers.h"

SUITE(patience);

#define START (10000 * SECOND)

static uint64_t after(struct patience *patience, uint64_t offered, uint64_t taken, uint64_t time)
{
    patience_note_offer(patience, offered);
    patience_note_take_back(patience, taken);
    return patience_review(patience, START + time) / SECOND;
}

Test(patience, grows_while_offers_are_taken_back_and_fades_when_they_are_not)
{
    struct patience patience = {.changed_at = START};
    patience_set_ample_room(true);
    cr_assert_eq(after(&patience, 1000, 100, SECOND), 1);
    cr_assert_eq(after(&patience, 0, 100, 2 * SECOND), 8);
    cr_assert_eq(after(&patience, 0, 800, 20 * SECOND), 8, "those were offered too early");
    cr_assert_eq(after(&patience, 1000, 0, 21 * SECOND), 64);
    cr_assert_eq(after(&patience, 1000, 1000, 22 * SECOND), 64, "it has not been tried yet");
    cr_assert_eq(after(&patience, 0, 0, 100 * SECOND), 512);
    cr_assert_eq(after(&patience, 1000, 1000, 1000 * SECOND), 512);
    cr_assert_eq(after(&patience, 0, 0, 100000 * SECOND), 64);
    cr_assert_eq(after(&patience, 0, 0, 200000 * SECOND), 8);
    cr_assert_eq(after(&patience, 0, 0, 300000 * SECOND), 1);
}

Test(patience, applies_only_with_ample_room_and_never_to_a_given_time)
{
    struct patience patience = {0};
    patience_set_ample_room(false);
    cr_assert_eq(after(&patience, 1000, 1000, 0), 1);
    patience_set_ample_room(true);
    cr_assert_eq(after(&patience, 0, 0, SECOND), 8);
    configure("offer_after", "1s");
    cr_assert_eq(after(&patience, 1000, 1000, 100 * SECOND), 1);
    configure("offer_after", "off");
    cr_assert_eq(patience_review(&patience, START), NEVER);
}

Test(patience, room_is_ample_only_if_the_machine_and_the_cgroup_both_have_it)
{
    struct system_memory system = {
        .machine = {64 * GIB, 5 * GIB},
        .cgroup = {.tightest = {UNLIMITED, UNLIMITED}, .lowest_limit = UNLIMITED}};
    cr_assert(policy_has_ample_room(&system));
    system.cgroup.lowest_limit = GIB;
    cr_assert_not(policy_has_ample_room(&system), "its use cannot be read");
    system.cgroup.tightest = (struct pool){GIB, 600 * MIB};
    cr_assert(policy_has_ample_room(&system));
    system.cgroup.tightest.available = 400 * MIB;
    cr_assert_not(policy_has_ample_room(&system));
    system.cgroup.tightest.available = GIB;
    system.machine.available = 3 * GIB;
    cr_assert_not(policy_has_ample_room(&system));
}

/* One of the thread's rounds, at a time of the test's choosing. */
static size_t offer_at(uint64_t time, bool has_ample_room)
{
    size_t offered = 0;
    patience_set_ample_room(has_ample_room);
    for (size_t i = 0; source_at(i); i++)
        offered += source_at(i)->offer(&(struct offer_terms){false, time, 0, NEVER});
    return offered;
}

Test(patience, what_was_taken_back_waits_and_another_cache_does_not)
{
    configure("background", "off");
    purgeable_cache *const used = purgeable_cache_create("used");
    purgeable_region *const region = unlocked_region(MIB, 1);
    put_range(used, 0, 1000, 1000);
    const size_t bytes = MIB + cache_statistic(used, "memory_bytes");
    cr_assert_eq(offer_at(clock_now() + 2 * SECOND, true), bytes);

    cr_assert_eq(count_present(used, 0, 1000, 1, 1000), 1000);
    cr_assert(purgeable_region_lock(region));
    purgeable_region_unlock(region);
    purgeable_cache *const fresh = purgeable_cache_create("fresh");
    put_range(fresh, 0, 100, 1000);
    cr_assert_eq(offer_at(clock_now() + 2 * SECOND, true), cache_statistic(fresh, "memory_bytes"));
    cr_assert_eq(offer_at(clock_now() + 2 * SECOND, false), bytes);
}
