#include "region/region.h"

#include <errno.h>
#include <string.h>

#include "base/log.h"
#include "heap/span.h"
#include "os/pages.h"
#include "reclaim/reclaim.h"
#include "region/content.h"
#include "region/guard.h"
#include "region/lock.h"
#include "region/lookup.h"
#include "region/source.h"
#include "region/table.h"

/* Marking less would split mappings, for a range that a huge page seldom covers. */
#define HUGE_PAGE_BYTES (2 * MIB)

static _Atomic uint64_t live_regions;

uint64_t region_count(void)
{
    return atomic_load(&live_regions);
}

static purgeable_region *record_create(char *data, size_t size)
{
    purgeable_region *const region = table_alloc();
    if (region) {
        region->data = data;
        /* Relaxed: storing the word, in bring_to_life, publishes these. */
        atomic_store_explicit(&region->size, size, memory_order_relaxed);
        atomic_store_explicit(&region->cost, 0, memory_order_relaxed);
    }
    return region;
}

/* A buffer with no whole page inside can free nothing, so the reclaimer is not told of it. */
static bool bring_to_life(purgeable_region *region, uint32_t kind)
{
    const struct extent extent = content_extent(region, kind);
    if (extent.size > 0 && !lookup_insert(extent.start, region)) {
        table_free(region);
        return false;
    }
    table_set_holding(region, extent.size > 0);
    atomic_fetch_add(&live_regions, 1);
    atomic_store(&region->word, kind | (STATE_INTACT + 1));
    return true;
}

static purgeable_region *try_create(size_t size, bool zeroed)
{
    struct span span;
    if (size > SPAN_MAX || !span_alloc(size, &span))
        return NULL;
    purgeable_region *const region = record_create(span.start, size);
    if (region)
        region->slab = span.slab;
    if (!region || !bring_to_life(region, 0)) {
        span_free(span.slab, span.start, SPAN_STALE);
        return NULL;
    }
    if (zeroed && !span.zeroed)
        memset(span.start, 0, size);
    return region;
}

purgeable_region *region_create(size_t size, bool zeroed)
{
    if (size <= SPAN_MAX) {
        source_register(&region_source);
        reclaim_admit(page_round_up(size));
    }
    for (unsigned attempt = 0;; attempt++) {
        purgeable_region *const region = try_create(size, zeroed);
        if (region)
            return region;
        if (!reclaim_after_failure(size, attempt, false)) {
            errno = ENOMEM;
            return NULL;
        }
    }
}

purgeable_region *purgeable_region_create(size_t size)
{
    return region_create(size, false);
}

purgeable_region *purgeable_region_adopt(void *data, size_t size, void (*release)(void *data))
{
    if (!data || size > SPAN_MAX) {
        log_misuse(__func__, EINVAL, "%zu bytes at %p are not a buffer", size, data);
        return NULL;
    }
    const purgeable_region outline = {.data = data, .size = size};
    const struct extent extent = content_extent(&outline, WORD_ADOPTED);
    if (extent.size > 0 && lookup_find(extent.start)) {
        log_misuse(__func__, EINVAL, "%p is already purgeable", data);
        return NULL;
    }

    source_register(&region_source);
    /* The buffer is in RSS already, but has not been announced. */
    reclaim_admit_resident(size);
    for (unsigned attempt = 0;; attempt++) {
        purgeable_region *const region = record_create(data, size);
        if (region)
            region->release = release;
        if (region && bring_to_life(region, WORD_ADOPTED)) {
            if (extent.size >= HUGE_PAGE_BYTES)
                pages_refuse_huge(extent.start, extent.size);
            return region;
        }
        if (!reclaim_after_failure(sizeof *region, attempt, false)) {
            errno = ENOMEM;
            return NULL;
        }
    }
}

static enum span_content span_content_for(uint32_t word)
{
    if (word_state(word) == STATE_DISCARDED)
        return SPAN_DROPPED;
    return word_state(word) == STATE_OFFERED ? SPAN_STALE : SPAN_USED;
}

static void dismantle(purgeable_region *region, uint32_t word)
{
    const struct extent extent = content_extent(region, word);
    char *const data = region->data;
    struct slab *const slab = word & WORD_ADOPTED ? NULL : region->slab;
    void (*const release)(void *) = word & WORD_ADOPTED ? region->release : NULL;
    const bool usable = guard_lift(region, word);

    if (extent.size > 0)
        lookup_remove(extent.start);
    table_set_holding(region, false);
    atomic_fetch_sub(&live_regions, 1);
    content_free_witnesses(region, word);
    record_publish(region, STATE_FREE);
    table_free(region);

    /* Pages that are still protected can only be leaked. Pages on offer must not reach their next
     * owner, under whom the kernel could still zero them. */
    if (!usable || (!slab && word_state(word) == STATE_OFFERED))
        (void)pages_drop(extent.start, extent.size);
    if (usable && slab)
        span_free(slab, data, span_content_for(word));
    if (usable && release)
        release(data);
}

void region_destroy(purgeable_region *region, const char *call)
{
    uint32_t word;
    do {
        word = region_settle(region, true);
        if (word_state(word) == STATE_FREE || word_state(word) == STATE_REBUILDING) {
            log_misuse(call, EINVAL, "region %p %s", (void *)region,
                       word_state(word) == STATE_FREE ? "has been destroyed"
                                                      : "is being rebuilt by this thread");
            return;
        }
    } while (!record_claim(region, word, STATE_BUSY));
    dismantle(region, word);
}

void purgeable_region_destroy(purgeable_region *region)
{
    if (region)
        region_destroy(region, __func__);
}

static bool is_given(const purgeable_region *region, const char *call)
{
    if (__builtin_expect(region != NULL, 1))
        return true;
    log_misuse(call, EINVAL, "the region is NULL");
    return false;
}

void *purgeable_region_data(const purgeable_region *region)
{
    return is_given(region, __func__) ? region->data : NULL;
}

size_t purgeable_region_size(const purgeable_region *region)
{
    return is_given(region, __func__) ? atomic_load(&region->size) : 0;
}

bool purgeable_region_lock(purgeable_region *region)
{
    return is_given(region, __func__) && region_lock(region, __func__);
}

void purgeable_region_unlock(purgeable_region *region)
{
    if (is_given(region, __func__))
        region_unlock(region, __func__);
}

bool purgeable_region_discard(purgeable_region *region)
{
    return is_given(region, __func__) && region_discard(region, __func__);
}

bool purgeable_region_is_discarded(const purgeable_region *region)
{
    /* The record only catches up with what the kernel has already done. */
    return is_given(region, __func__) && region_is_discarded((purgeable_region *)region, __func__);
}

void purgeable_region_set_rebuild(purgeable_region *region,
                                  bool (*rebuild)(void *data, size_t size, void *context),
                                  void *context)
{
    if (is_given(region, __func__))
        table_set_recipe(region, (struct recipe){rebuild, context});
}

void purgeable_region_set_rebuild_cost(purgeable_region *region, uint64_t nanoseconds)
{
    if (is_given(region, __func__))
        atomic_store(&region->cost, nanoseconds ? (float)nanoseconds : 0.5F);
}
