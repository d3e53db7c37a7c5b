/* Storing, finding and limits. */
#include <stdlib.h>
#include <string.h>

#include "unit/cache_helpers.h"

SUITE(cache);

Test(cache, keeps_all_it_is_given_while_there_is_room, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("all");
    cr_assert_str_eq(purgeable_cache_name(cache), "all");
    put_range(cache, 0, 100000, 40);
    cr_assert_eq(purgeable_cache_count(cache), 100000);
    cr_assert_eq(count_present(cache, 0, 110000, 1, 40), 100000);
    cr_assert_eq(cache_statistic(cache, "hits"), 100000);
    cr_assert_eq(cache_statistic(cache, "misses"), 10000);
    cr_assert_eq(cache_statistic(cache, "entries"), 100000);
    cr_assert_eq(cache_statistic(cache, "bytes"), 100000 * 48);
    purgeable_cache_destroy(cache);
    cr_assert_eq(statistic("unlocked_bytes") + statistic("locked_bytes"), 0);
}

Test(cache, keys_are_any_bytes_of_any_length, .init = leave_alone)
{
    static const size_t sizes[] = {0, 1, 2, 7, 8, 9, 8000, 65535, 65536, PURGEABLE_CACHE_MAX_KEY};
    char *const zeros = calloc(1, PURGEABLE_CACHE_MAX_KEY);
    purgeable_cache *const cache = purgeable_cache_create(NULL);
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        cr_assert_eq(purgeable_cache_put(cache, i ? zeros : NULL, sizes[i], &i, sizeof i, 0), 0);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        purgeable_ref ref;
        cr_assert(purgeable_cache_get(cache, zeros, sizes[i], &ref));
        cr_assert_eq((uintptr_t)ref.data % 8, 0);
        cr_assert_eq(*(const size_t *)ref.data, i);
        purgeable_cache_release(&ref);
    }
    free(zeros);
}

Test(cache, values_are_whole_at_every_size_where_the_layout_changes, .init = leave_alone)
{
    static const size_t edges[] = {0, 4070, 8140, 32720, 65510, 3 * MIB};
    purgeable_cache *const cache = purgeable_cache_create("sizes");
    for (int pass = 0; pass < 2; pass++) {
        for (size_t edge = 0; edge < COUNT_OF(edges); edge++) {
            for (size_t size = edges[edge]; size < edges[edge] + (edge < 5 ? 50 : 2); size++) {
                if (pass == 0)
                    put_pattern(cache, size, size, size, size % 2 ? UINT64_C(1) << 40 : 1);
                else
                    cr_assert(has_pattern(cache, size, size, size));
            }
        }
    }
}

static bool build_sparse(purgeable_build *build, const void *key, size_t key_size, void *context)
{
    (void)key;
    (void)key_size;
    const size_t size = *(const size_t *)context;
    char *const value = purgeable_build_reserve(build, size, 0);
    if (value)
        value[size - 1] = 'z';
    return value != NULL;
}

Test(cache, holds_a_value_of_more_than_four_gibibytes, .init = leave_alone)
{
    skip_if_sanitized();
    purgeable_cache *const cache = purgeable_cache_create("huge");
    purgeable_ref ref;
    size_t size = 4 * GIB + 5;
    cr_assert(purgeable_cache_get_or_build(cache, "k", 1, build_sparse, &size, &ref));
    purgeable_cache_release(&ref);
    cr_assert(purgeable_cache_get(cache, "k", 1, &ref));
    cr_assert_eq(ref.size, size);
    cr_assert_eq(((const char *)ref.data)[size - 1], 'z');
}

Test(cache, failed_put_leaves_no_old_value, .init = capture_log)
{
    purgeable_cache *const cache = purgeable_cache_create("failures");
    const uint64_t key = 1;
    put_range(cache, 1, 3, 10);
    assert_fails(purgeable_cache_put(cache, &key, 8, "x", PURGEABLE_CACHE_MAX_VALUE + 1, 0), E2BIG);
    cr_assert_not(has_pattern(cache, 1, 10, 1));

    put_range(cache, 1, 2, 10);
    assert_fails(purgeable_cache_put(cache, &key, 8, "x", 1, UINT64_MAX), EOVERFLOW);
    cr_assert_not(has_pattern(cache, 1, 10, 1));

    put_range(cache, 1, 2, 10);
    assert_fails(purgeable_cache_put(cache, &key, 8, NULL, 1, 0), EINVAL);
    assert_logged("purgeable_cache_put");
    cr_assert_not(has_pattern(cache, 1, 10, 1));

    put_range(cache, 1, 2, 10);
    purgeable_cache_set_cost_limit(cache, 100);
    assert_fails(purgeable_cache_put(cache, &key, 8, "x", 1, 101), E2BIG);
    cr_assert_not(has_pattern(cache, 1, 10, 1));
    cr_assert(has_pattern(cache, 2, 10, 2), "a refused entry must not flush the others");

    /* The key is not read. */
    assert_fails(purgeable_cache_put(cache, "k", PURGEABLE_CACHE_MAX_KEY + 1, "x", 1, 0), E2BIG);
    purgeable_ref ref;
    assert_fails(!purgeable_cache_get(cache, "k", SIZE_MAX, &ref), ENOENT);
}

Test(cache, misuse_names_the_call, .init = capture_log)
{
    purgeable_cache *const cache = purgeable_cache_create("misuse");
    purgeable_ref ref;
    uint64_t value;
    assert_fails(!purgeable_cache_get(NULL, "k", 1, &ref), EINVAL);
    assert_logged("purgeable_cache_get: the cache is NULL");
    purgeable_cache_release(&ref);
    purgeable_cache_release(NULL);
    assert_fails(!purgeable_cache_get(cache, "k", 1, NULL), EINVAL);
    assert_logged("purgeable_cache_get: the ref is NULL");
    assert_fails(!purgeable_cache_remove(cache, NULL, 1), EINVAL);
    assert_logged("purgeable_cache_remove: the key is NULL");
    purgeable_cache_clear(NULL);
    assert_logged("purgeable_cache_clear");
    assert_fails(purgeable_cache_stat(cache, "hats", &value), EINVAL);

    char name[PURGEABLE_CACHE_MAX_NAME + 2] = "";
    memset(name, 'n', sizeof name - 1);
    assert_fails(!purgeable_cache_create(name), ENAMETOOLONG);
    assert_logged("purgeable_cache_create");
    for (size_t i = 0; purgeable_cache_stat_name(i); i++)
        cr_assert_eq(cache_statistic(cache, purgeable_cache_stat_name(i)), 0);
}

Test(cache, ref_outlives_replacement_removal_eviction_and_the_cache, .init = leave_alone)
{
    static const size_t sizes[] = {100, 100000};
    for (size_t kind = 0; kind < COUNT_OF(sizes); kind++) {
        const size_t size = sizes[kind];
        purgeable_cache *const cache = purgeable_cache_create("refs");
        purgeable_ref refs[5];
        put_range(cache, 0, 5, size);
        for (uint64_t key = 0; key < 5; key++)
            refs[key] = hold(cache, key);
        put_pattern(cache, 0, size, 99, 1);
        cr_assert(has_pattern(cache, 0, size, 99));
        cr_assert(remove_key(cache, 1));
        assert_fails(!remove_key(cache, 1), ENOENT);
        purgeable_cache_set_count_limit(cache, 1);
        put_range(cache, 10, 10 + 20 * MIB / size / 10, size);
        purgeable_cache_clear(cache);
        (void)purgeable_reclaim(SIZE_MAX);
        purgeable_cache_destroy(cache);
        (void)purgeable_reclaim(SIZE_MAX);

        cr_assert_gt(statistic("locked_bytes"), 0);
        for (uint64_t key = 0; key < 5; key++) {
            cr_assert(pattern_holds(refs[key].data, size, key));
            purgeable_cache_release(&refs[key]);
            purgeable_cache_release(&refs[key]);
        }
        cr_assert_eq(statistic("locked_bytes"), 0);
    }
}

#define MANY_REFS 50000

struct handover {
    purgeable_cache *cache;
    purgeable_ref refs[MANY_REFS];
};

static void take_refs(size_t index, void *context)
{
    struct handover *const handover = context;
    for (uint64_t key = index; key < MANY_REFS; key += 2)
        handover->refs[key] = hold(handover->cache, key);
}

Test(cache, any_number_of_refs_outlive_their_thread_and_are_released_by_another,
     .init = leave_alone)
{
    static struct handover handover;
    handover.cache = purgeable_cache_create("handover");
    put_range(handover.cache, 0, MANY_REFS, 24);
    run_threads(2, take_refs, &handover);
    purgeable_cache_clear(handover.cache);
    put_range(handover.cache, MANY_REFS, 2 * MANY_REFS, 24);
    (void)purgeable_reclaim(SIZE_MAX);
    for (uint64_t key = 0; key < MANY_REFS; key++) {
        REQUIRE(pattern_holds(handover.refs[key].data, 24, key));
        purgeable_cache_release(&handover.refs[key]);
    }
    cr_assert_eq(statistic("locked_bytes"), 0);
    cr_assert_eq(cache_statistic(handover.cache, "hits"), MANY_REFS);
}

Test(cache, count_limit_is_exact_after_every_put_and_change, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("count");
    purgeable_cache_set_count_limit(cache, 100);
    for (uint64_t key = 0; key < 5000; key++) {
        const size_t size = key % 7 ? 50 : 20000;
        put_pattern(cache, key, size, key, 1);
        REQUIRE(purgeable_cache_count(cache) == min_u64(key + 1, 100));
        REQUIRE(has_pattern(cache, key, size, key));
    }
    cr_assert_eq(cache_statistic(cache, "evictions_count_limit"), 4900);
    purgeable_cache_set_count_limit(cache, 1);
    cr_assert_eq(purgeable_cache_count(cache), 1);
    put_range(cache, 0, 2, 50);
    cr_assert(has_pattern(cache, 1, 50, 1));
}

#define CONTENDED_LIMIT 40000

static void put_within_limit(size_t index, void *cache)
{
    const uint64_t first = (index + 1) << 32;
    for (uint64_t key = first; key < first + 30000; key++) {
        put_pattern(cache, key, 16, key, 1);
        const size_t count = purgeable_cache_count(cache);
        REQUIRE(count <= CONTENDED_LIMIT && count > CONTENDED_LIMIT - 32);
    }
}

Test(cache, contending_puts_stay_within_the_count_limit_and_close_to_it, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("contended");
    purgeable_cache_set_count_limit(cache, CONTENDED_LIMIT);
    put_range(cache, 0, CONTENDED_LIMIT, 16);
    run_threads(3, put_within_limit, cache);
    size_t present = count_present(cache, 0, CONTENDED_LIMIT, 1, 16);
    for (uint64_t thread = 1; thread <= 3; thread++)
        present += count_present(cache, thread << 32, (thread << 32) + 30000, 1, 16);
    cr_assert_eq(present, purgeable_cache_count(cache));
}

Test(cache, limit_of_zero_is_no_limit, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("zero");
    purgeable_cache_set_count_limit(cache, 5);
    purgeable_cache_set_cost_limit(cache, 5);
    put_range(cache, 0, 5, 10);
    purgeable_cache_set_count_limit(cache, 0);
    purgeable_cache_set_cost_limit(cache, 0);
    put_range(cache, 5, 1000, 10);
    cr_assert_eq(count_present(cache, 0, 1000, 1, 10), 1000);
}

Test(cache, cost_is_given_back_on_remove_replace_and_clear, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("cost");
    purgeable_cache_set_cost_limit(cache, 1000000);
    put_pattern(cache, 0, 10, 0, 400000);
    for (uint64_t round = 0; round < 100; round++) {
        put_pattern(cache, 1, 10, round, 600000);
        put_pattern(cache, 1, 10, round, 599999);
        cr_assert_eq(cache_statistic(cache, "cost"), 999999);
        cr_assert(remove_key(cache, 1));
    }
    cr_assert(has_pattern(cache, 0, 10, 0));
    cr_assert_eq(cache_statistic(cache, "evictions_cost_limit"), 0);

    put_pattern(cache, 1, 10, 1, 1);
    put_pattern(cache, 1, 10, 2, 600001);
    cr_assert(has_pattern(cache, 1, 10, 2));
    cr_assert_eq(cache_statistic(cache, "evictions_cost_limit"), 1);
    cr_assert_eq(cache_statistic(cache, "cost"), 600001);
    purgeable_cache_set_cost_limit(cache, 600000);
    cr_assert_eq(purgeable_cache_count(cache), 0);
    put_range(cache, 0, 10, 10);
    purgeable_cache_clear(cache);
    cr_assert_eq(cache_statistic(cache, "cost") + cache_statistic(cache, "bytes"), 0);
}

Test(cache, hot_entries_survive_a_scan, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("scan");
    purgeable_cache_set_count_limit(cache, 1000);
    put_range(cache, 0, 200, 30);
    for (int round = 0; round < 2; round++)
        cr_assert_eq(count_present(cache, 0, 200, 1, 30), 200);
    put_range(cache, 1000, 20000, 30);
    cr_assert_eq(count_present(cache, 0, 200, 1, 30), 200);
}

Test(cache, small_and_large_entries_leave_in_one_order, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("order");
    for (uint64_t key = 0; key < 30; key++)
        put_pattern(cache, key, key % 3 ? 10 : 10000, key, 1);
    purgeable_cache_set_count_limit(cache, 14);
    for (uint64_t key = 0; key < 30; key++)
        cr_assert_eq(has_pattern(cache, key, key % 3 ? 10 : 10000, key), key >= 16);
}

Test(cache, new_cache_does_not_inherit_the_counts_of_an_old_one, .init = leave_alone)
{
    for (int round = 0; round < 3; round++) {
        purgeable_cache *const cache = purgeable_cache_create("again");
        put_range(cache, 0, 1, 1);
        cr_assert_eq(count_present(cache, 0, 3, 1, 1), 1);
        cr_assert_eq(cache_statistic(cache, "hits"), 1);
        cr_assert_eq(cache_statistic(cache, "misses"), 2);
        purgeable_cache_destroy(cache);
    }
}

static void use_in_child(void *cache)
{
    REQUIRE(count_present(cache, 0, 1000, 1, 100) == 1000);
    put_range(cache, 1000, 3000, 100);
    REQUIRE(purgeable_reclaim(SIZE_MAX) > 0 && purgeable_cache_count(cache) == 0);
}

Test(cache, forked_child_has_a_cache_of_its_own, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("fork");
    put_range(cache, 0, 1000, 100);
    cr_assert_gt(purgeable_offer(), 0);
    cr_assert_eq(status_of_child(use_in_child, cache), 0);
    cr_assert_eq(count_present(cache, 0, 3000, 1, 100), 1000);
}
