#include "region/content.h"

#include <string.h>

#include "base/counters.h"
#include "heap/meta.h"
#include "heap/span.h"
#include "heap/witness.h"
#include "os/numbers.h"
#include "os/pages.h"
#include "region/guard.h"
#include "region/table.h"

struct patience content_patience;

struct extent content_extent(const purgeable_region *region, uint32_t word)
{
    const size_t size = atomic_load(&region->size);
    if (!(word & WORD_ADOPTED))
        return (struct extent){region->data, span_capacity(size)};
    const size_t lead = page_round_up((uintptr_t)region->data) - (uintptr_t)region->data;
    return (struct extent){region->data + lead, saturating_sub(size, lead) & ~(page_size() - 1)};
}

size_t content_weight(const purgeable_region *region, uint32_t word)
{
    const size_t size = atomic_load(&region->size);
    return word & WORD_ADOPTED ? size & ~(page_size() - 1) : page_round_up(max_u64(size, 1));
}

size_t content_bytes(const purgeable_region *region, uint32_t word)
{
    return word & WORD_ADOPTED ? content_extent(region, word).size : content_weight(region, word);
}

static size_t page_count(const purgeable_region *region, uint32_t word)
{
    return content_extent(region, word).size / page_size();
}

static uint16_t *witnesses_of(purgeable_region *region, size_t pages)
{
    return pages > INLINE_WITNESSES ? region->witnesses.many : region->witnesses.few;
}

void content_free_witnesses(purgeable_region *region, uint32_t word)
{
    if (word_state(word) == STATE_OFFERED && page_count(region, word) > INLINE_WITNESSES)
        meta_free(region->witnesses.many);
}

uint32_t content_forget(purgeable_region *region, uint32_t word, bool dropped)
{
    content_free_witnesses(region, word);
    if (!dropped)
        span_note_pinned();
    else
        counter_add(COUNTER_DISCARDED_BYTES, content_bytes(region, word));
    counter_add(COUNTER_DISCARDS, 1);
    table_set_holding(region, false);
    return word_with_state(word, STATE_DISCARDED);
}

uint32_t content_discard(purgeable_region *region, uint32_t word)
{
    const struct extent extent = content_extent(region, word);
    return content_forget(region, word, pages_drop(extent.start, extent.size));
}

static uint32_t lose_to_kernel(purgeable_region *region, uint32_t word)
{
    counter_add(COUNTER_KERNEL_DISCARDS, 1);
    return content_discard(region, word);
}

uint32_t content_take_back(purgeable_region *region, uint32_t word)
{
    const size_t pages = page_count(region, word);
    if (!guard_lift(region, word))
        return content_discard(region, word);
    const bool whole =
        witness_take_back(content_extent(region, word).start, pages, witnesses_of(region, pages));
    guard_restore(region, word);
    if (!whole)
        return lose_to_kernel(region, word);
    content_free_witnesses(region, word);
    counter_add(COUNTER_TAKE_BACKS, 1);
    patience_note_take_back(&content_patience, content_bytes(region, word));
    return word_with_state(word, STATE_INTACT);
}

uint32_t content_inspect(purgeable_region *region, uint32_t word)
{
    const size_t pages = page_count(region, word);
    if (!guard_lift(region, word))
        return word;
    const bool whole =
        witness_all_present(content_extent(region, word).start, pages, witnesses_of(region, pages));
    guard_restore(region, word);
    return whole ? word : lose_to_kernel(region, word);
}

uint32_t content_offer(purgeable_region *region, uint32_t word)
{
    const struct extent extent = content_extent(region, word);
    const size_t pages = extent.size / page_size();
    if (!witness_can_offer(extent.start, pages))
        return word;
    memset(&region->witnesses, 0, sizeof region->witnesses);
    if (pages > INLINE_WITNESSES) {
        region->witnesses.many = meta_alloc(pages * sizeof(uint16_t));
        if (!region->witnesses.many)
            return word;
    }

    const uint32_t offered = word_with_state(word, STATE_OFFERED);
    if (!guard_lift(region, word)) {
        content_free_witnesses(region, offered);
        return word;
    }
    const bool taken = witness_offer(extent.start, pages, 0, witnesses_of(region, pages));
    guard_restore(region, word);
    return taken ? offered : content_take_back(region, offered);
}
