#include "cache/segment.h"

#include "base/counters.h"
#include "heap/meta.h"
#include "heap/span.h"
#include "heap/witness.h"
#include "os/pages.h"

struct segment *segment_create(enum segment_kind kind, size_t size)
{
    struct segment *const segment = meta_alloc_aligned(sizeof *segment, 64);
    if (!segment)
        return NULL;
    struct span span = {0};
    if (kind == FOREIGN)
        span.start = meta_alloc(size);
    else if (!span_alloc(size, &span))
        span.start = NULL;
    if (!span.start) {
        meta_free(segment);
        return NULL;
    }
    segment->memory = span.start;
    segment->slab = span.slab;
    segment->kind = (uint16_t)kind;
    segment->size = kind == FOREIGN ? 0 : page_round_up(size);
    return segment;
}

void segment_free_memory(struct segment *segment)
{
    if (segment->kind == FOREIGN)
        meta_free(segment->memory);
    else if (segment->memory)
        span_free(segment->slab, segment->memory,
                  segment->offered || segment->dropped ? SPAN_STALE : SPAN_USED);
    meta_free(segment->witnesses);
    segment->memory = NULL;
    segment->witnesses = NULL;
}

void segment_destroy(struct segment *segment)
{
    segment_free_memory(segment);
    meta_free(segment);
}

uint32_t segment_pages_of(const struct segment *segment, const struct entry *entry)
{
    if (segment->kind != PACKED)
        return UINT32_MAX;
    const size_t offset = (size_t)((const char *)entry - segment->memory);
    const size_t first = offset / page_size();
    const size_t last = (offset + entry_size(entry) - 1) / page_size();
    return (UINT32_C(2) << last) - (UINT32_C(1) << first);
}

static size_t page_count(const struct segment *segment)
{
    return span_capacity(segment->size) / page_size();
}

void segment_trim(struct segment *segment)
{
    if (segment->kind != PACKED)
        return;
    uint32_t unwanted = ((UINT32_C(1) << page_count(segment)) - 1) & ~segment->pinned;
    unwanted &= ~segment->dropped;
    segment->dropped |= unwanted;
    while (unwanted) {
        const size_t first = (size_t)__builtin_ctz(unwanted);
        const uint32_t run = unwanted & ~(unwanted + (UINT32_C(1) << first));
        if (!pages_drop(segment->memory + first * page_size(),
                        (size_t)__builtin_popcount(run) * page_size()))
            span_note_pinned();
        unwanted &= ~run;
    }
}

size_t segment_bytes(const struct segment *segment)
{
    if (!segment->memory)
        return 0;
    return segment->size - (size_t)__builtin_popcount(segment->dropped) * page_size();
}

bool segment_offer(struct segment *segment)
{
    const size_t pages = page_count(segment);
    if (segment->pinned == UINT32_MAX || !witness_can_offer(segment->memory, pages))
        return false;
    segment->witnesses = meta_alloc(pages * sizeof *segment->witnesses);
    segment->offered = segment->witnesses != NULL;
    return segment->offered &&
           witness_offer(segment->memory, pages, segment->pinned, segment->witnesses);
}

bool segment_take_back(struct segment *segment)
{
    const bool whole = witness_take_back(segment->memory, page_count(segment), segment->witnesses);
    counter_add(whole ? COUNTER_TAKE_BACKS : COUNTER_KERNEL_DISCARDS, 1);
    meta_free(segment->witnesses);
    segment->witnesses = NULL;
    segment->offered = !whole;
    return whole;
}
