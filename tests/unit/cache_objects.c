/* Regions and objects in a cache. */
#include <sys/mman.h>

#include "reclaim/objects.h"
#include "unit/cache_helpers.h"

SUITE(cache_objects);

static purgeable_region *store_region(purgeable_cache *cache, uint64_t key)
{
    purgeable_region *const region = purgeable_region_create(MIB);
    pattern_fill(purgeable_region_data(region), MIB, key);
    REQUIRE(purgeable_cache_put_region(cache, &key, sizeof key, region, 1) == 0);
    return region;
}

Test(cache_objects, region_is_stored_with_no_copy_and_locked_while_held, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("regions");
    purgeable_region *const region = store_region(cache, 1);
    cr_assert_eq(statistic("locked_bytes"), 0);
    cr_assert_eq(cache_statistic(cache, "bytes"), MIB + 8);
    purgeable_ref ref = hold(cache, 1);
    cr_assert(ref.data == purgeable_region_data(region) && ref.size == MIB);
    cr_assert(remove_key(cache, 1));
    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert(pattern_holds(ref.data, MIB, 1));
    cr_assert_eq(statistic("regions"), 1);
    purgeable_cache_release(&ref);
    cr_assert_eq(statistic("regions"), 0);
}

Test(cache_objects, discarded_region_is_removed_by_default, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("regions");
    cr_assert(purgeable_region_discard(store_region(cache, 1)));
    (void)store_region(cache, 2);
    assert_fails(!has_pattern(cache, 1, MIB, 1), ENOENT);
    cr_assert_eq(purgeable_cache_count(cache), 1);
    cr_assert_geq(purgeable_reclaim(SIZE_MAX), MIB);
    cr_assert_eq(purgeable_cache_count(cache), 0);
    cr_assert_eq(statistic("regions"), 0);
    cr_assert_eq(cache_statistic(cache, "evictions_discarded"), 2);
}

Test(cache_objects, discarded_region_stays_to_be_refilled_when_asked, .init = leave_alone)
{
    const uint64_t key = 1;
    purgeable_cache *const cache = purgeable_cache_create("regions");
    purgeable_cache_set_evicts_discarded(cache, false);
    purgeable_region *const region = store_region(cache, key);
    (void)purgeable_reclaim(SIZE_MAX);
    assert_fails(!has_pattern(cache, key, MIB, key), ENODATA);
    cr_assert_eq(purgeable_cache_count(cache), 1);

    purgeable_ref ref;
    cr_assert(purgeable_cache_peek(cache, &key, sizeof key, &ref));
    cr_assert_eq(ref.data, region);
    purgeable_region_set_rebuild(region, pattern_rebuild, (void *)7);
    purgeable_cache_release(&ref);
    cr_assert(has_pattern(cache, key, MIB, 7));

    purgeable_cache_set_evicts_discarded(cache, true);
    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert(has_pattern(cache, key, MIB, 7), "a region that can rebuild is never gone");
    put_pattern(cache, key, 10, key, 1);
    assert_fails(!purgeable_cache_peek(cache, &key, sizeof key, &ref), ENOENT);
}

Test(cache_objects, refused_region_stays_the_callers, .init = capture_log)
{
    const uint64_t key = 1;
    purgeable_cache *const cache = purgeable_cache_create("regions");
    purgeable_region *const stored = store_region(cache, key);
    cr_assert(purgeable_region_lock(stored));
    assert_fails(purgeable_cache_put_region(cache, &key, sizeof key, stored, 1), EEXIST);
    purgeable_region_unlock(stored);
    cr_assert(has_pattern(cache, key, MIB, key));

    purgeable_region *const region = unlocked_region(10, 1);
    assert_fails(purgeable_cache_put_region(cache, &key, sizeof key, region, 1), EINVAL);
    assert_logged("purgeable_cache_put_region");
    cr_assert_not(has_pattern(cache, key, MIB, key));
    cr_assert(purgeable_region_lock(region));
    purgeable_cache_set_cost_limit(cache, 1);
    assert_fails(purgeable_cache_put_region(cache, &key, sizeof key, region, 2), E2BIG);
    assert_fails(!purgeable_region_discard(region), EBUSY);
}

struct object {
    int accesses;
    bool refuses;
    bool discarded;
    int destroyed;
};

static bool begin_access(void *context)
{
    struct object *const object = context;
    object->accesses += !object->discarded;
    return !object->discarded;
}

static void end_access(void *object)
{
    ((struct object *)object)->accesses--;
}

static void discard_if_possible(void *context)
{
    struct object *const object = context;
    object->discarded |= object->accesses == 0 && !object->refuses;
}

static bool is_discarded(void *object)
{
    return ((const struct object *)object)->discarded;
}

static void destroy(void *context)
{
    struct object *const object = context;
    REQUIRE(object->accesses == 0);
    object->destroyed++;
}

static purgeable_cache *cache_of(struct object *objects, size_t count, bool discardable)
{
    purgeable_cache *const cache = purgeable_cache_create("objects");
    purgeable_object_type *const type = purgeable_object_type_create(destroy);
    REQUIRE(!discardable ||
            purgeable_object_type_set_discardable(type, begin_access, end_access,
                                                  discard_if_possible, is_discarded) == 0);
    for (uint64_t key = 0; key < count; key++)
        REQUIRE(purgeable_cache_put_object(cache, &key, sizeof key, &objects[key], MIB, type, 1) ==
                0);
    purgeable_object_type_destroy(type);
    return cache;
}

Test(cache_objects, plain_object_is_destroyed_once_after_its_last_ref, .init = leave_alone)
{
    struct object objects[4] = {0};
    purgeable_cache *const cache = cache_of(objects, 4, false);
    purgeable_ref first = hold(cache, 0), second = hold(cache, 0), last = hold(cache, 3);
    cr_assert(first.data == &objects[0] && first.size == MIB);
    cr_assert(remove_key(cache, 0) && remove_key(cache, 1));
    cr_assert_eq(objects[1].destroyed, 1);
    purgeable_cache_release(&first);
    cr_assert_eq(objects[0].destroyed, 0);
    purgeable_cache_release(&second);
    cr_assert_eq(objects[0].destroyed, 1);
    purgeable_cache_destroy(cache);
    cr_assert(objects[2].destroyed == 1 && objects[3].destroyed == 0);
    purgeable_cache_release(&last);
    cr_assert_eq(objects[3].destroyed, 1);
}

Test(cache_objects, reclaimer_destroys_the_coldest_plain_objects, .init = leave_alone)
{
    struct object objects[20] = {0};
    purgeable_cache *const cache = cache_of(objects, 20, false);
    purgeable_ref ref = hold(cache, 0);
    purgeable_cache_release(&ref);
    while (purgeable_cache_count(cache) > 15)
        cr_assert_gt(purgeable_reclaim(MIB), 0);
    for (size_t i = 0; i < 20; i++)
        cr_assert_eq(objects[i].destroyed, i >= 1 && i <= 5, "object %zu", i);
}

Test(cache_objects, discardable_object_goes_only_if_it_can_discard, .init = leave_alone)
{
    struct object objects[4] = {[1].refuses = true};
    purgeable_cache *const cache = cache_of(objects, 4, true);
    purgeable_ref ref = hold(cache, 0);
    cr_assert_eq(objects[0].accesses, 1);
    objects[3].discarded = true;
    assert_fails(!has_pattern(cache, 3, 0, 0), ENOENT);
    cr_assert_eq(objects[3].destroyed, 1);

    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert(!objects[0].discarded && !objects[1].destroyed && objects[2].destroyed == 1);
    cr_assert_eq(purgeable_cache_count(cache), 2);
    purgeable_cache_release(&ref);
    cr_assert_eq(objects[0].accesses, 0);
}

Test(cache_objects, discarded_object_stays_to_be_refilled_when_asked, .init = leave_alone)
{
    const uint64_t key = 0;
    struct object object = {0};
    purgeable_cache *const cache = cache_of(&object, 1, true);
    purgeable_cache_set_evicts_discarded(cache, false);
    for (int round = 0; round < 2; round++) {
        purgeable_ref ref;
        cr_assert_geq(purgeable_reclaim(SIZE_MAX), MIB);
        cr_assert(object.discarded && !object.destroyed);
        cr_assert_lt(purgeable_reclaim(SIZE_MAX), MIB);
        assert_fails(!purgeable_cache_get(cache, &key, sizeof key, &ref), ENODATA);
        cr_assert(purgeable_cache_peek(cache, &key, sizeof key, &ref));
        ((struct object *)ref.data)->discarded = false;
        purgeable_cache_release(&ref);
        cr_assert_eq(object.accesses, 0);
    }
}

Test(cache_objects, mistaken_types_are_refused, .init = capture_log)
{
    purgeable_object_type *const type = purgeable_object_type_create(NULL);
    assert_fails(purgeable_object_type_set_discardable(type, begin_access, NULL, NULL, NULL),
                 EINVAL);
    assert_logged("purgeable_object_type_set_discardable");
    purgeable_cache *const cache = purgeable_cache_create("objects");
    assert_fails(purgeable_cache_put_object(cache, "k", 1, cache, 1, NULL, 1), EINVAL);
    assert_logged("purgeable_cache_put_object");
    cr_assert_eq(purgeable_cache_put_object(cache, "k", 1, cache, 1, type, 1), 0);
    purgeable_cache_destroy(cache);
}

static void unmap(void *memory)
{
    REQUIRE(munmap(memory, MIB) == 0);
}

Test(cache_objects, objects_are_held_to_the_threshold)
{
    skip_if_sanitized();
    const uint64_t threshold = rss_bytes() + 32 * MIB;
    configure_number("rss_threshold", threshold);
    purgeable_cache *const cache = purgeable_cache_create("mapped");
    purgeable_object_type *const type = purgeable_object_type_create(unmap);
    reset_peak_rss();
    for (uint64_t key = 0; key < 100; key++)
        REQUIRE(purgeable_cache_put_object(cache, &key, 8, map_touched(MIB), MIB, type, 0) == 0);
    cr_assert_leq(peak_rss_bytes(), threshold + 8 * MIB);
    cr_assert_gt(purgeable_cache_count(cache), 16);
}

Test(cache_objects, object_that_refuses_is_not_counted_and_shields_nothing, .init = leave_alone)
{
    struct object object = {.refuses = true};
    const purgeable_cache *const cache = cache_of(&object, 1, true);
    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert_eq(statistic("discarded_bytes"), 0);
    const purgeable_region *const region = unlocked_region(MIB, 1);
    for (int round = 0; round < 3 && !purgeable_region_is_discarded(region); round++)
        (void)purgeable_reclaim(MIB);
    cr_assert(purgeable_region_is_discarded(region));
    cr_assert_eq(purgeable_cache_count(cache), 1);
}

Test(cache_objects, objects_of_no_size_still_give_way, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("tiny");
    const purgeable_object_type *const type = purgeable_object_type_create(NULL);
    for (uint64_t key = 0; key < 10000; key++)
        REQUIRE(purgeable_cache_put_object(cache, &key, 8, cache, 0, type, 0) == 0);
    cr_assert_gt(purgeable_reclaim(SIZE_MAX), 10000 * 40);
    cr_assert_eq(purgeable_cache_count(cache), 0);
}

Test(cache_objects, held_object_keeps_its_place_while_its_neighbours_move, .init = leave_alone)
{
    struct object objects[8] = {0};
    purgeable_cache *const cache = cache_of(objects, 8, false);
    purgeable_ref ref = hold(cache, 1);
    purgeable_cache_set_count_limit(cache, 20);
    for (uint64_t key = 100; key < 200; key++) {
        for (uint64_t hit = 0; hit < 8; hit++) {
            purgeable_ref again = hold(cache, hit % 4);
            REQUIRE(again.data == &objects[hit % 4]);
            purgeable_cache_release(&again);
        }
        put_range(cache, key, key + 1, 10);
        (void)has_pattern(cache, key, 10, key);
    }
    purgeable_cache_destroy(cache);
    for (size_t i = 0; i < 8; i++)
        cr_assert_eq(objects[i].destroyed, i != 1, "object %zu", i);
    purgeable_cache_release(&ref);
    cr_assert_eq(objects[1].destroyed, 1);
}

Test(cache_objects, long_key_and_high_cost_are_fine, .init = leave_alone)
{
    static const char key[100000];
    struct object objects[2] = {0};
    purgeable_cache *const cache = purgeable_cache_create("wide");
    const purgeable_object_type *const type = purgeable_object_type_create(destroy);
    cr_assert_eq(purgeable_cache_put_object(cache, key, sizeof key, objects, 5 * GIB, type, 1), 0);
    cr_assert_eq(purgeable_cache_put_object(cache, key, 1, objects + 1, 1, type, GIB), 0);
    purgeable_ref ref;
    cr_assert(purgeable_cache_get(cache, key, sizeof key, &ref));
    cr_assert(ref.data == objects && ref.size == 5 * GIB);
    purgeable_cache_release(&ref);
    cr_assert_eq(cache_statistic(cache, "cost"), GIB + 1);
    cr_assert_eq(purgeable_offer(), 0);
    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert(objects[0].destroyed == 1 && objects[1].destroyed == 1);
}

static uint64_t pending_in_callback = UNLIMITED;

static void note_pending(purgeable_cache *cache, const void *key, size_t key_size,
                         const void *value, size_t value_size, purgeable_eviction reason,
                         void *context)
{
    REQUIRE(cache && key && key_size && value && !context);
    REQUIRE(value_size == MIB && reason == PURGEABLE_EVICTED_PRESSURE);
    pending_in_callback = objects_pending();
}

Test(cache_objects, one_that_has_discarded_is_not_counted_on_again, .init = leave_alone)
{
    struct object object = {0};
    purgeable_cache *const cache = cache_of(&object, 1, true);
    purgeable_cache_set_eviction_callback(cache, note_pending, NULL);
    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert(object.discarded && object.destroyed == 1);
    cr_assert_eq(pending_in_callback, 0);
    cr_assert_eq(objects_pending(), 0);
}
