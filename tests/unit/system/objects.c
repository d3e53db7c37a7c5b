/* Objects in the program's own heap, under a threshold. */
#include <stdlib.h>
#include <string.h>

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
