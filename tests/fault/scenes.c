#include "fault/scenes.h"

#include <errno.h>
#include <string.h>

#include "fault/faults.h"
#include "support/support.h"

#define SMALL ((size_t)5000)
#define LARGE ((size_t)100000)

/* For a call whose only excuse is lack of memory. */
static bool worked(bool succeeded)
{
    REQUIRE(succeeded || errno == ENOMEM);
    return succeeded;
}

static void drop_if_offered(const void *data, size_t size)
{
    fault_suspend(true);
    (void)page_out(data, size);
    fault_suspend(false);
}

static void relock(void *memory, size_t size, uint64_t seed)
{
    if (purgeable_lock(memory)) {
        drop_if_offered(memory, size);
        REQUIRE(pattern_holds(memory, size, seed));
        purgeable_unlock(memory);
    } else {
        REQUIRE(errno == ENODATA && purgeable_is_discarded(memory));
    }
}

static void pointers(void)
{
    char *const kept = purgeable_malloc(LARGE);
    if (!worked(kept))
        return;
    pattern_fill(kept, LARGE, 1);
    for (int round = 0; round < 2; round++) {
        char *memory = purgeable_calloc(1, SMALL);
        if (!worked(memory))
            continue;
        REQUIRE(memory[0] == 0 && memcmp(memory, memory + 1, SMALL - 1) == 0);
        pattern_fill(memory, SMALL, 2);
        char *const moved = purgeable_realloc(memory, round ? LARGE : 5 * MIB);
        memory = worked(moved) ? moved : memory;
        purgeable_unlock(memory);
        (void)purgeable_offer();
        relock(memory, SMALL, 2);
        if (round)
            REQUIRE(purgeable_discard(memory));
        else
            (void)purgeable_reclaim(SMALL);
        relock(memory, SMALL, 2);
        purgeable_free(memory);
    }
    REQUIRE(pattern_holds(kept, LARGE, 1));
    purgeable_free(kept);
}

static int releases;

static void count_release(void *data)
{
    (void)data;
    releases++;
}

static void regions(void)
{
    static char buffer[LARGE];
    releases = 0;
    purgeable_region *const both[] = {purgeable_region_create(LARGE),
                                      purgeable_region_adopt(buffer, LARGE, count_release)};
    configure("offer_after", "0");
    for (size_t i = 0; i < COUNT_OF(both); i++) {
        if (!both[i])
            continue;
        void *const data = purgeable_region_data(both[i]);
        pattern_fill(data, purgeable_region_size(both[i]), 3);
        purgeable_region_set_rebuild(both[i], pattern_rebuild, (void *)3);
        purgeable_region_set_rebuild_cost(both[i], 1000);
        for (int round = 0; round < 3; round++) {
            purgeable_region_unlock(both[i]);
            if (round == 1)
                drop_if_offered(data, LARGE);
            if (round == 2)
                (void)purgeable_reclaim(SIZE_MAX);
            (void)purgeable_region_is_discarded(both[i]);
            REQUIRE(purgeable_region_lock(both[i]) && pattern_holds(data, LARGE, 3));
        }
        purgeable_region_destroy(both[i]);
    }
    configure("offer_after", "off");
    REQUIRE(releases == (both[1] != NULL));
}

static bool build_pattern(purgeable_build *build, const void *key, size_t key_size, void *context)
{
    REQUIRE(key_size == 8 && !context);
    const uint64_t size = *(const uint64_t *)key;
    void *const data = purgeable_build_reserve(build, size, 1);
    if (data)
        pattern_fill(data, size, size);
    return data != NULL;
}

/* A key is its value's size. */
static void put_twice(purgeable_cache *cache, uint64_t key)
{
    static char value[LARGE];
    purgeable_ref ref;
    bool stored = false;
    for (uint64_t seed = key - 1; seed <= key; seed++) {
        pattern_fill(value, key, seed);
        stored = worked(purgeable_cache_put(cache, &key, 8, value, key, 1) == 0);
    }
    if (purgeable_cache_get(cache, &key, 8, &ref))
        REQUIRE(stored && ref.size == key && pattern_holds(ref.data, key, key));
    purgeable_cache_release(&ref);
}

static void values(void)
{
    static const uint64_t keys[] = {10, 7000, 7001, 7002, 7003, 7004, LARGE, LARGE - 1};
    purgeable_cache *const cache = purgeable_cache_create("values");
    if (!worked(cache))
        return;
    purgeable_ref refs[9] = {0};
    purgeable_cache_set_count_limit(cache, 6);
    purgeable_cache_set_cost_limit(cache, 100);
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        put_twice(cache, keys[i]);
    for (size_t i = 0; i < COUNT_OF(refs); i++) {
        const uint64_t key = i % 3 == 0 ? 20 : i % 3 == 1 ? LARGE - 2 : keys[5];
        if (worked(purgeable_cache_get_or_build(cache, &key, 8, build_pattern, NULL, &refs[i])))
            REQUIRE(refs[i].size == key);
    }
    (void)purgeable_offer();
    (void)purgeable_cache_remove(cache, &keys[4], 8);
    (void)purgeable_reclaim(LARGE);

    size_t present = 0;
    for (uint64_t key = 0; key <= LARGE; key = key == 7004 ? LARGE - 2 : key + 1) {
        purgeable_ref ref;
        fault_suspend(true);
        present += purgeable_cache_get(cache, &key, 8, &ref);
        fault_suspend(false);
        REQUIRE(pattern_holds(ref.data, ref.size, key));
        purgeable_cache_release(&ref);
    }
    REQUIRE(present <= 6 && present == purgeable_cache_count(cache) &&
            present == cache_statistic(cache, "cost"));
    purgeable_cache_clear(cache);
    purgeable_cache_destroy(cache);
    for (size_t i = 0; i < COUNT_OF(refs); i++) {
        REQUIRE(pattern_holds(refs[i].data, refs[i].size, refs[i].size));
        purgeable_cache_release(&refs[i]);
    }
}

/* The lifetime comes after the reserve, so the value has to be copied. */
static bool build_expiring(purgeable_build *build, const void *key, size_t key_size, void *context)
{
    const bool built = build_pattern(build, key, key_size, context);
    purgeable_build_set_ttl(build, 3600 * SECOND);
    return built;
}

static bool count_pattern(const void *key, size_t key_size, const void *value, size_t size,
                          void *count)
{
    REQUIRE(key_size == 8 && memcmp(key, &size, 8) == 0 && pattern_holds(value, size, size));
    ++*(size_t *)count;
    return true;
}

static void updates(void)
{
    static const uint64_t keys[] = {10, 20000, LARGE};
    static char value[LARGE];
    purgeable_cache *const cache = purgeable_cache_create("updates");
    if (!worked(cache))
        return;
    size_t stored = 0, listed = 0;
    for (const uint64_t *key = keys; key < keys + COUNT_OF(keys); key++) {
        purgeable_ref ref;
        pattern_fill(value, *key, *key);
        (void)worked(purgeable_cache_put_for(cache, key, 4, value, *key, 1, 1) == 0);
        stored += worked(purgeable_cache_put_built(cache, key, 8, build_expiring, NULL) == 0) ||
                  worked(purgeable_cache_add(cache, key, 8, value, *key, 1) == 0);
        if (purgeable_cache_get_many(cache, 1, (const void *[]){key}, (size_t[]){8}, &ref))
            (void)worked(purgeable_cache_replace(cache, key, 8, &ref, value, *key, 2) == 0);
        purgeable_cache_release(&ref);
    }
    REQUIRE(EVENTUALLY(
        (purgeable_cache_expire(cache),
         purgeable_cache_count(cache) + cache_statistic(cache, "evictions_pressure") == stored)));
    if (worked(purgeable_cache_each(cache, count_pattern, &listed) == 0))
        REQUIRE(listed == purgeable_cache_count(cache));
    purgeable_cache_destroy(cache);
}

static void ignore_eviction(purgeable_cache *cache, const void *key, size_t key_size,
                            const void *value, size_t value_size, purgeable_eviction reason,
                            void *context)
{
    REQUIRE(cache && key && key_size == 1 && value && value_size == SMALL && !context &&
            reason != PURGEABLE_EVICTED_REPLACED);
}

static void objects(void)
{
    purgeable_cache *const cache = purgeable_cache_create("objects");
    purgeable_object_type *const type = purgeable_object_type_create(count_release);
    purgeable_region *const region = purgeable_region_create(SMALL);
    int stored = releases = 0;
    if (cache)
        purgeable_cache_set_eviction_callback(cache, ignore_eviction, NULL);
    for (char key = 0; cache && type && key < 3; key++)
        stored += worked(purgeable_cache_put_object(cache, &key, 1, &stored, SMALL, type, 1) == 0);
    if (!cache || !region || !worked(purgeable_cache_put_region(cache, "r", 1, region, 1) == 0))
        purgeable_region_destroy(region);
    purgeable_ref ref = {0};
    if (cache) {
        purgeable_cache_set_evicts_discarded(cache, false);
        (void)purgeable_cache_peek(cache, "r", 1, &ref);
    }
    (void)purgeable_reclaim(SIZE_MAX);
    purgeable_cache_release(&ref);
    purgeable_cache_destroy(cache);
    purgeable_object_type_destroy(type);
    REQUIRE(releases == stored);
}

static void ignore_pressure(purgeable_pressure cause, size_t shortfall, void *context)
{
    (void)cause;
    (void)shortfall;
    (void)context;
}

/* Whatever fails, the threshold is held: by the thread, or by this one, or from an estimate. */
static void control(void)
{
    const bool added = worked(purgeable_add_pressure_callback(ignore_pressure, NULL) == 0);
    REQUIRE(purgeable_configure("log_file", "/dev/null") == 0 || errno == EINVAL);
    configure("rss_threshold", "1M");
    configure("background", "on");
    void *blocks[4];
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        blocks[i] = purgeable_malloc(MIB);
        if (worked(blocks[i]))
            purgeable_unlock(blocks[i]);
    }
    REQUIRE(!blocks[0] || !blocks[3] || purgeable_is_discarded(blocks[0]));
    for (size_t i = 0; purgeable_stat_name(i); i++)
        (void)statistic(purgeable_stat_name(i));
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        purgeable_free(blocks[i]);
    configure("background", "off");
    configure("rss_threshold", "off");
    REQUIRE((purgeable_remove_pressure_callback(ignore_pressure, NULL) == 0) == added);
}

const struct scene scenes[] = {
    {"pointers", pointers}, {"regions", regions}, {"values", values}, {"updates", updates},
    {"objects", objects},   {"control", control}, {NULL, NULL}};
