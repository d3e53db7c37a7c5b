/* Batched gets, against single ones. */
#include <pthread.h>

#include "unit/cache_helpers.h"
#include "unit/clocks.h"

SUITE(cache_get_many);

#define MOST 100

static const size_t sizes[] = {0, 3, 8, 12, 16, 17, 300, 32767, 32768, 32776};
static char text[40000];

Test(cache_get_many, agrees_with_single_gets, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("many");
    const void *keys[MOST];
    size_t key_sizes[MOST];
    purgeable_ref refs[MOST], single;
    uint64_t random = 1;
    pattern_fill(text, sizeof text, 1);
    for (size_t round = 0; round < 300; round++) {
        const size_t count = round % (MOST + 1);
        for (size_t i = 0; i < count; i++) {
            keys[i] = text + random_below(&random, 200);
            key_sizes[i] = sizes[random_below(&random, COUNT_OF(sizes))];
            const uint64_t action = random_below(&random, 20);
            if (action == 0)
                REQUIRE(!purgeable_cache_put_region(cache, keys[i], key_sizes[i],
                                                    purgeable_region_create(10), 1));
            else if (action < 4)
                REQUIRE(!purgeable_cache_put_for(cache, keys[i], key_sizes[i], text,
                                                 sizes[i % COUNT_OF(sizes)], 1, action / 2 * HOUR));
        }
        if (round % 10 == 0) {
            suspend_for(HOUR);
            (void)purgeable_offer();
        }
        const uint64_t hits = cache_statistic(cache, "hits");
        const uint64_t misses = cache_statistic(cache, "misses");
        size_t found = purgeable_cache_get_many(cache, count, keys, key_sizes, refs);
        cr_assert_eq(cache_statistic(cache, "hits"), hits + found);
        cr_assert_eq(cache_statistic(cache, "misses"), misses + count - found);
        for (size_t i = 0; i < count; i++) {
            found -= purgeable_cache_get(cache, keys[i], key_sizes[i], &single);
            REQUIRE(single.data == refs[i].data && single.size == refs[i].size);
            purgeable_cache_release(&single);
            purgeable_cache_release(&refs[i]);
        }
        cr_assert_eq(found, 0);
    }
    cr_assert_gt(cache_statistic(cache, "hits"), 5000);
    purgeable_cache_clear(cache);
    cr_assert_eq(statistic("locked_bytes"), 0);
}

Test(cache_get_many, bad_arguments_give_empty_refs, .init = leave_alone)
{
    capture_log();
    purgeable_cache *const cache = purgeable_cache_create("bad");
    const void *const keys[] = {NULL, NULL, "k"};
    const size_t key_sizes[] = {0, 1, 1};
    purgeable_ref refs[3] = {{.data = cache}};
    REQUIRE(purgeable_cache_put(cache, NULL, 0, NULL, 0, 0) == 0);
    cr_assert_eq(purgeable_cache_get_many(cache, 0, NULL, NULL, NULL), 0);
    assert_fails(!purgeable_cache_get_many(cache, 3, NULL, key_sizes, refs), EINVAL);
    cr_assert_null(refs[0].data);
    assert_fails(!purgeable_cache_get_many(cache, 3, keys, NULL, refs), EINVAL);
    assert_fails(!purgeable_cache_get_many(cache, 3, keys, key_sizes, NULL), EINVAL);
    assert_fails(!purgeable_cache_get_many(NULL, 3, keys, key_sizes, refs), EINVAL);
    cr_assert_eq(purgeable_cache_get_many(cache, 3, keys, key_sizes, refs), 1);
    cr_assert(refs[0].data && !refs[1].data && !refs[2].data);
}

static bool end_the_thread(void *object)
{
    pthread_exit(object);
}

static void nothing(void *object)
{
    (void)object;
}

static void get_both(size_t index, void *cache)
{
    const uint64_t numbers[] = {index, 1};
    purgeable_ref refs[2];
    (void)purgeable_cache_get_many(cache, 2, (const void *[]){&numbers[0], &numbers[1]},
                                   (size_t[]){8, 8}, refs);
}

Test(cache_get_many, callback_that_ends_the_thread_leaves_nothing_held, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("unwound");
    purgeable_object_type *const type = purgeable_object_type_create(NULL);
    const uint64_t key = 1;
    REQUIRE(!purgeable_object_type_set_discardable(type, end_the_thread, nothing, nothing,
                                                   end_the_thread));
    put_range(cache, 0, 1, MIB);
    REQUIRE(purgeable_cache_put_object(cache, &key, 8, cache, 1, type, 1) == 0);
    run_threads(1, get_both, cache);
    purgeable_cache_clear(cache);
    cr_assert_eq(statistic("locked_bytes"), 0);
}
