#include "cache/storage/segment.h"

#include "base/counters.h"
#include "heap/meta.h"
#include "heap/span.h"
#include "heap/witness.h"
#include "os/clock.h"

static _Atomic uint32_t forks;

size_t segment_size_for(const struct item *item)
{
    const enum segment_kind kind = segment_kind_for(item);
    return page_round_up(kind == SEGMENT_SINGLE   ? item_footprint(item)
                         : kind == SEGMENT_MEDIUM ? MEDIUM_SEGMENT_PAGES * page_size()
                                                  : SMALL_SEGMENT_BYTES);
}

struct segment *segment_create(const struct item *item)
{
    struct segment *const segment = meta_alloc_aligned(sizeof *segment, 64);
    const size_t size = segment_size_for(item);
    struct span span;
    if (!segment || !span_alloc(size, &span)) {
        meta_free(segment);
        return NULL;
    }
    const enum segment_kind kind = segment_kind_for(item);
    segment->memory = span.start;
    segment->slab = span.slab;
    segment->size = size;
    segment->kind = (uint8_t)kind;
    segment->shift = kind == SEGMENT_SINGLE ? 0 : (uint8_t)(__builtin_ctzl(size) - OFFSET_BITS);
    segment->holds_objects = item->is_object;
    segment->wanted = segment->resident = segment_pages_of(segment, 0, size);
    segment->earliest = NEVER;
    segment->forks = atomic_load(&forks);
    return segment;
}

void segment_destroy(struct segment *segment)
{
    const bool is_whole = segment->resident == segment_pages_of(segment, 0, segment->size);
    span_free(segment->slab, segment->memory,
              is_whole && !segment->witnesses ? SPAN_USED : SPAN_STALE);
    meta_free(segment->witnesses);
    meta_free(segment);
}

size_t segment_bytes(const struct segment *segment, page_set pages)
{
    if (segment->kind == SEGMENT_SINGLE)
        return pages ? segment->size : 0;
    return (size_t)__builtin_popcountll(pages) * page_size();
}

page_set segment_pages_of(const struct segment *segment, size_t offset, size_t length)
{
    if (segment->kind == SEGMENT_SINGLE)
        return UINT64_MAX;
    const size_t last = min_u64(offset + max_u64(length, 1), segment->size) - 1;
    return (UINT64_C(2) << last / page_size()) - (UINT64_C(1) << offset / page_size());
}

struct pinned {
    const struct segment *segment;
    page_set pages;
};

static void add_pinned(uint64_t place, size_t length, void *context)
{
    struct pinned *const pinned = context;
    pinned->pages |=
        segment_pages_of(pinned->segment, place_granules(place) << pinned->segment->shift, length);
}

page_set segment_pinned_pages(const struct segment *segment, const struct hazards *hazards)
{
    struct pinned pinned = {.segment = segment};
    const uint64_t first = (uint64_t)segment->number << OFFSET_BITS;
    hazards_each(hazards, first, first + (segment->kind == SEGMENT_SINGLE ? 1 : 1U << OFFSET_BITS),
                 add_pinned, &pinned);
    return pinned.pages;
}

void segment_drop(const struct segment *segment, page_set pages)
{
    if (segment->kind == SEGMENT_SINGLE)
        (void)span_drop_each(segment->memory, segment->size, pages != 0);
    else
        (void)span_drop_each(segment->memory, page_size(), pages);
}

static size_t page_count(const struct segment *segment)
{
    return segment->size / page_size();
}

bool segment_offer(struct segment *segment, page_set spared)
{
    const size_t pages = page_count(segment);
    if (!witness_can_offer(segment->memory, pages))
        return false;
    segment->witnesses = meta_alloc(pages * sizeof *segment->witnesses);
    return segment->witnesses && witness_offer(segment->memory, pages, spared, segment->witnesses);
}

bool segment_take_back(const struct segment *segment)
{
    const bool whole = witness_take_back(segment->memory, page_count(segment), segment->witnesses);
    counter_add(whole ? COUNTER_TAKE_BACKS : COUNTER_KERNEL_DISCARDS, 1);
    return whole;
}

/* Either process may have written to some headers since, which is least likely near the end. */
const void *segment_inherited_address(const struct segment *segment)
{
    const size_t used = segment->kind == SEGMENT_SINGLE ? segment->size : segment->tail;
    return segment->forks == atomic_load(&forks) ? NULL : segment->memory + used / 4 * 3;
}

void segments_note_fork(void)
{
    atomic_fetch_add(&forks, 1);
}
