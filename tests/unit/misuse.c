/* Mistakes are reported and corrupt nothing, and the debugging aids expose a missing lock. */
#include <signal.h>
#include <sys/wait.h>

#include "unit/harness.h"

SUITE(misuse);

static void set_up(void)
{
    leave_alone();
    capture_log();
}

Test(misuse, unlock_at_count_zero_changes_nothing, .init = set_up)
{
    purgeable_region *const region = unlocked_region(100, 1);
    void *const data = purgeable_region_data(region);
    purgeable_region_unlock(region);
    assert_logged("purgeable_region_unlock: ");
    cr_assert_gt(purgeable_offer(), 0);
    purgeable_unlock(data);
    assert_logged("purgeable_unlock: ");
    cr_assert(purgeable_lock(data) && pattern_holds(data, 100, 1));
    cr_assert_not(purgeable_discard(data));
    purgeable_unlock(data);
    cr_assert(purgeable_discard(data));
    purgeable_unlock(data);
    assert_logged("is not locked");
    cr_assert_eq(statistic("misuses"), 3);
}

Test(misuse, pointer_that_is_not_purgeable_names_the_call, .init = set_up)
{
    char *const ordinary = map_touched(MIB);
    char *const pointers[] = {ordinary, (char *)purgeable_malloc(MIB) + 8};
    for (size_t i = 0; i < COUNT_OF(pointers); i++) {
        assert_fails(!purgeable_lock(pointers[i]), EINVAL);
        assert_logged("purgeable_lock: ");
        purgeable_unlock(pointers[i]);
        assert_logged("purgeable_unlock: ");
        assert_fails(!purgeable_discard(pointers[i]), EINVAL);
        assert_logged("purgeable_discard: ");
        assert_fails(!purgeable_is_discarded(pointers[i]), EINVAL);
        assert_logged("purgeable_is_discarded: ");
        assert_fails(!purgeable_realloc(pointers[i], 1), EINVAL);
        assert_logged("purgeable_realloc: ");
        purgeable_free(pointers[i]);
        assert_logged("purgeable_free: ");
    }
    cr_assert_eq(ordinary[0], 1);
    cr_assert_eq(statistic("locked_bytes"), MIB);
}

Test(misuse, null_or_destroyed_region_names_the_call, .init = set_up)
{
    purgeable_region *const destroyed = purgeable_region_create(1);
    purgeable_region_destroy(destroyed);
    purgeable_region *const regions[] = {NULL, destroyed};
    for (size_t i = 0; i < COUNT_OF(regions); i++) {
        assert_fails(!purgeable_region_lock(regions[i]), EINVAL);
        assert_logged("purgeable_region_lock: ");
        purgeable_region_unlock(regions[i]);
        assert_logged("purgeable_region_unlock: ");
        assert_fails(!purgeable_region_discard(regions[i]), EINVAL);
        assert_logged("purgeable_region_discard: ");
        assert_fails(!purgeable_region_is_discarded(regions[i]), EINVAL);
        assert_logged("purgeable_region_is_discarded: ");
    }
    purgeable_region_destroy(destroyed);
    assert_logged("purgeable_region_destroy: ");
    assert_fails(!purgeable_region_data(NULL), EINVAL);
    assert_logged("purgeable_region_data: ");
    cr_assert_neq(purgeable_region_create(1), purgeable_region_create(1));
}

Test(misuse, lock_count_stops_at_its_limit, .init = set_up)
{
    purgeable_region *const region = purgeable_region_create(1);
    for (size_t locks = 1; locks < PURGEABLE_MAX_LOCKS; locks++)
        REQUIRE(purgeable_region_lock(region));
    assert_fails(!purgeable_region_lock(region), EOVERFLOW);
    assert_logged("purgeable_region_lock: ");
    for (size_t locks = PURGEABLE_MAX_LOCKS; locks > 1; locks--)
        purgeable_region_unlock(region);
    cr_assert_not(purgeable_region_discard(region));
    purgeable_region_unlock(region);
    cr_assert(purgeable_region_discard(region));
}

Test(misuse, realloc_needs_the_only_lock, .init = set_up)
{
    void *const memory = purgeable_malloc(100);
    cr_assert(purgeable_lock(memory));
    assert_fails(!purgeable_realloc(memory, MIB), EINVAL);
    assert_logged("has 2 locks");
    purgeable_unlock(memory);
    purgeable_unlock(memory);
    assert_fails(!purgeable_realloc(memory, MIB), EINVAL);
    assert_logged("has 0 locks");
}

Test(misuse, debug_discard_drops_at_every_last_unlock, .init = set_up)
{
    configure("debug", "discard");
    char *const memory = purgeable_malloc(100);
    memory[0] = 1;
    cr_assert(purgeable_lock(memory));
    purgeable_unlock(memory);
    cr_assert_eq(memory[0], 1);
    purgeable_unlock(memory);
    cr_assert_eq(resident_pages(memory, 100), 0);
    assert_fails(!purgeable_lock(memory), ENODATA);
}

static void read_byte(void *memory)
{
    signal(SIGSEGV, SIG_DFL);
    (void)*(const volatile char *)memory;
}

static bool faults(void *memory)
{
    const int status = status_of_child(read_byte, memory);
    return WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV;
}

static bool fail_to_rebuild(void *data, size_t size, void *unused)
{
    (void)unused;
    pattern_fill(data, size, 3);
    return false;
}

Test(misuse, debug_protect_faults_in_every_unlocked_state_and_loses_nothing, .init = set_up)
{
    skip_if_sanitized();
    configure("debug", "protect");
    purgeable_region *const region = unlocked_region(MIB, 1);
    void *const memory = purgeable_region_data(region);
    cr_assert(faults(memory));
    cr_assert_eq(purgeable_offer(), MIB);
    cr_assert(faults(memory));
    cr_assert_not(purgeable_is_discarded(memory));
    cr_assert(faults(memory));
    cr_assert(purgeable_lock(memory) && pattern_holds(memory, MIB, 1));
    purgeable_unlock(memory);
    cr_assert(purgeable_discard(memory));
    cr_assert(faults(memory));

    purgeable_region_set_rebuild(region, fail_to_rebuild, NULL);
    cr_assert_not(purgeable_lock(memory));
    cr_assert(faults(memory));
    purgeable_region_set_rebuild(region, pattern_rebuild, (void *)2);
    cr_assert(purgeable_lock(memory) && pattern_holds(memory, MIB, 2));
    purgeable_unlock(memory);
    configure("debug", "off");
    purgeable_free(memory);
    cr_assert_eq(purgeable_malloc(MIB), memory);
    cr_assert_not(faults(memory));
}
