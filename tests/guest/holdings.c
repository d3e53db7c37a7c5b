#include "guest/holdings.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

/* In a cache, an item is many entries, several to a page. */
#define VALUE_SIZE 512
#define ENTRIES_PER_ITEM (ITEM_SIZE / VALUE_SIZE)

static void *items[ITEM_LIMIT];
static purgeable_cache *cache;

static void *filled_buffer(size_t item)
{
    void *const buffer = malloc(ITEM_SIZE);
    REQUIRE(buffer);
    pattern_fill(buffer, ITEM_SIZE, item);
    return buffer;
}

static void plain_add(size_t item)
{
    items[item] = filled_buffer(item);
}

static size_t plain_check(size_t item)
{
    REQUIRE(pattern_holds(items[item], ITEM_SIZE, item));
    return ITEM_SIZE;
}

static void plain_discard(size_t item)
{
    const size_t page = (size_t)getpagesize();
    char *const start = (char *)items[item] + page - (uintptr_t)items[item] % page;
    REQUIRE(madvise(start, ITEM_SIZE - page, MADV_DONTNEED) == 0);
}

static void plain_destroy(size_t item)
{
    free(items[item]);
}

static void region_add(size_t item)
{
    items[item] = unlocked_region(ITEM_SIZE, item);
}

static void adopted_add(size_t item)
{
    items[item] = purgeable_region_adopt(filled_buffer(item), ITEM_SIZE, free);
    REQUIRE(items[item]);
    purgeable_region_unlock(items[item]);
}

static bool region_lock(size_t item)
{
    return purgeable_region_lock(items[item]);
}

static size_t region_check(size_t item)
{
    if (!region_lock(item))
        return 0;
    REQUIRE(pattern_holds(purgeable_region_data(items[item]), ITEM_SIZE, item));
    purgeable_region_unlock(items[item]);
    return ITEM_SIZE;
}

static void region_discard(size_t item)
{
    REQUIRE(purgeable_region_discard(items[item]));
}

static void cache_add(size_t item)
{
    if (!cache)
        cache = purgeable_cache_create("actor");
    REQUIRE(cache);
    char value[VALUE_SIZE];
    for (uint64_t key = item * ENTRIES_PER_ITEM; key < (item + 1) * ENTRIES_PER_ITEM; key++) {
        pattern_fill(value, sizeof value, key);
        REQUIRE(purgeable_cache_put(cache, &key, sizeof key, value, sizeof value, 0) == 0);
    }
}

static size_t cache_check(size_t item)
{
    size_t intact = 0;
    for (uint64_t key = item * ENTRIES_PER_ITEM; key < (item + 1) * ENTRIES_PER_ITEM; key++) {
        purgeable_ref ref;
        if (!purgeable_cache_get(cache, &key, sizeof key, &ref))
            continue;
        REQUIRE(ref.size == VALUE_SIZE && pattern_holds(ref.data, ref.size, key));
        purgeable_cache_release(&ref);
        intact += VALUE_SIZE;
    }
    return intact;
}

const struct holding *holding_named(const char *name)
{
    static const struct holding holdings[] = {
        {"malloc", plain_add, plain_check, NULL, plain_discard, plain_destroy},
        {"regions", region_add, region_check, region_lock, region_discard, NULL},
        {"adopted", adopted_add, region_check, region_lock, region_discard, NULL},
        {"cache", cache_add, cache_check, NULL, NULL, NULL},
    };
    for (size_t i = 0; i < COUNT_OF(holdings); i++) {
        if (strcmp(name, holdings[i].name) == 0)
            return &holdings[i];
    }
    return NULL;
}
