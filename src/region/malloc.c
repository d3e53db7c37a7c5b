/* The calls that work by pointer. */
#include <purgeable/malloc.h>

#include <errno.h>
#include <string.h>

#include "base/log.h"
#include "heap/span.h"
#include "os/pages.h"
#include "reclaim/reclaim.h"
#include "region/lock.h"
#include "region/lookup.h"
#include "region/region.h"
#include "region/table.h"

/* An adopted buffer is entered at its first whole page, which may be after its start. */
static purgeable_region *find(const void *ptr)
{
    purgeable_region *const region = lookup_find((const void *)page_round_up((uintptr_t)ptr));
    return region && region->data == ptr ? region : NULL;
}

purgeable_region *purgeable_region_of(const void *ptr)
{
    return find(ptr);
}

__attribute__((noinline, cold)) static purgeable_region *require_slowly(const void *ptr,
                                                                        const char *call)
{
    purgeable_region *const region = find(ptr);
    if (!region)
        log_misuse(call, EINVAL, "%p is not the start of purgeable memory", ptr);
    return region;
}

static inline purgeable_region *require(const void *ptr, const char *call)
{
    purgeable_region *const region = lookup_find(ptr);
    return __builtin_expect(region && region->data == ptr, 1) ? region : require_slowly(ptr, call);
}

static void *data_of(const purgeable_region *region)
{
    return region ? region->data : NULL;
}

void *purgeable_malloc(size_t size)
{
    return data_of(region_create(size, false));
}

void *purgeable_calloc(size_t count, size_t size)
{
    return data_of(region_create(saturating_mul(count, size), true));
}

void *purgeable_realloc(void *ptr, size_t size)
{
    if (!ptr)
        return purgeable_malloc(size);
    purgeable_region *const region = require(ptr, __func__);
    if (!region)
        return NULL;
    const uint32_t word = atomic_load(&region->word);
    if (word_locks(word) != 1) {
        log_misuse(__func__, EINVAL, "%p has %u locks, and the caller must hold the only one", ptr,
                   word_locks(word));
        return NULL;
    }

    const size_t old_size = atomic_load(&region->size);
    if (!(word & WORD_ADOPTED) && size <= SPAN_MAX &&
        span_capacity(size) == span_capacity(old_size)) {
        reclaim_admit(saturating_sub(size, old_size));
        atomic_store(&region->size, size);
        return ptr;
    }

    purgeable_region *const moved = region_create(size, false);
    if (!moved)
        return NULL;
    memcpy(moved->data, ptr, min_u64(size, old_size));
    table_set_recipe(moved, table_recipe(region));
    atomic_store(&moved->cost, atomic_load(&region->cost));
    region_destroy(region, __func__);
    return moved->data;
}

void purgeable_free(void *ptr)
{
    purgeable_region *const region = ptr ? require(ptr, __func__) : NULL;
    if (region)
        region_destroy(region, __func__);
}

bool purgeable_lock(void *ptr)
{
    purgeable_region *const region = require(ptr, __func__);
    return region && region_lock(region, __func__);
}

void purgeable_unlock(void *ptr)
{
    purgeable_region *const region = require(ptr, __func__);
    if (region)
        region_unlock(region, __func__);
}

bool purgeable_discard(void *ptr)
{
    purgeable_region *const region = require(ptr, __func__);
    return region && region_discard(region, __func__);
}

bool purgeable_is_discarded(const void *ptr)
{
    purgeable_region *const region = require(ptr, __func__);
    return region && region_is_discarded(region, __func__);
}
