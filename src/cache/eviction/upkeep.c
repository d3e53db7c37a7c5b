#include "cache/eviction/upkeep.h"

#include "cache/eviction/balance.h"
#include "cache/eviction/evict.h"
#include "os/clock.h"
#include "os/residency.h"
#include "reclaim/stamp.h"
#include "region/record.h"

#define EVICTIONS_A_BATCH 1024
#define OFFERS_A_BATCH 16
/* One who asks for everything to be offered waits so long for readers to leave. */
#define OFFER_WAIT (20 * MILLISECOND)

static bool is_lost(uint64_t place, const void *directory)
{
    return atomic_load(directory_word(directory, place_number(place))) & WORD_LOST;
}

static bool shrink_next(struct writer *writer)
{
    struct index *const index = writer->stripes->index;
    const unsigned shard = atomic_fetch_add(&index->next_to_shrink, 1) % SHARD_COUNT;
    const uint32_t homes = index_homes_to_fit(index, shard, stripe_total(writer->own));
    return homes < index_table(index, shard).homes && writer_resize(writer, shard, homes);
}

/* Returns whether it got anything done. */
static bool step(struct writer *writer, bool shrinks)
{
    struct stripes *const stripes = writer->stripes;
    const bool sweeps = index_needs_sweep(stripes->index);
    if (sweeps)
        index_sweep(stripes->index, is_lost, stripes->directory);
    enum outcome compacted;
    while ((compacted = evict_compact(writer)) == OUTCOME_AGAIN) {
    }
    return (shrinks && shrink_next(writer)) | sweeps | (compacted == OUTCOME_DONE);
}

void upkeep_step(struct writer *writer, unsigned stripe)
{
    writer_switch(writer, stripe);
    const bool more =
        step(writer, index_is_oversized(writer->stripes->index, stripe_total(writer->own)));
    writer->own->storage.has_deferred_work = more;
    writer_end_and_collect(writer);
}

/* Brings the replicas up to date, and has the first stripe take over those that are to spare. */
static void gather(struct writer *writer, uint64_t stuck)
{
    const unsigned count = stripes_count(writer->stripes);
    for (unsigned stripe = count; stripe-- > 0;) {
        if (stuck >> stripe & 1)
            continue;
        writer_switch(writer, stripe);
        stripe_merge(writer->stripes, writer->own, true);
    }
    for (unsigned stripe = 1; stuck == 0 && stripe < count; stripe++) {
        while (balance_absorb(writer, stripe))
            writer_switch(writer, 0);
    }
    writer_end(writer);
}

void upkeep_all(struct writer *writer, uint64_t deadline)
{
    const struct index *const index = writer->stripes->index;
    const uint64_t stuck = deadline == NEVER ? 0 : stripes_stuck(writer->stripes);
    unsigned shards_left = SHARD_COUNT;
    gather(writer, stuck);
    for (unsigned stripe = 0; stripe < stripes_count(writer->stripes); stripe++) {
        for (bool more = !(stuck >> stripe & 1); more;) {
            writer_switch(writer, stripe);
            const size_t entries = stripe_total(writer->own);
            const bool shrinks =
                shards_left > 0 && (index_is_oversized(index, entries) ||
                                    (entries == 0 && atomic_load(&index->bytes) > 0));
            shards_left -= shrinks;
            more = step(writer, shrinks) || shrinks;
            writer_end_and_collect(writer);
            if (deadline != NEVER && clock_now() >= deadline)
                return;
        }
    }
}

bool upkeep_limits(struct writer *writer)
{
    struct quota *const quotas = writer->stripes->quotas;
    for (unsigned steps = 0; steps < EVICTIONS_A_BATCH; steps++) {
        const enum quota_name name =
            quota_is_exceeded(&quotas[QUOTA_COUNT]) ? QUOTA_COUNT : QUOTA_COST;
        if (!quota_is_exceeded(&quotas[name])) {
            writer_end(writer);
            return false;
        }
        if (!writer->own)
            writer_begin(writer);
        if (evict_for_limit(writer, name, NULL) == OUTCOME_NONE)
            writer_recall(writer, steps);
        for (size_t each = 0; each < QUOTA_NAMES; each++)
            quota_give_back(&quotas[each], &writer->own->leases[each]);
    }
    writer_end(writer);
    return true;
}

static uint32_t next_number(const struct writer *writer, uint32_t number)
{
    return directory_next(writer->stripes->directory, number);
}

static bool is_discarded_region(const struct entry *entry)
{
    const struct item item = entry_item(entry);
    const struct object *const object = item_object(&item);
    if (!entry_is_live(entry) || !object_is_region(object))
        return false;
    const purgeable_region *const region = object->pointer;
    return word_state(atomic_load(&region->word)) == STATE_DISCARDED;
}

void upkeep_regions(struct writer *writer)
{
    for (uint32_t number = 0; (number = next_number(writer, number));) {
        struct segment *const segment = directory_is_packed(writer->stripes->directory, number)
                                            ? NULL
                                            : writer_go_to(writer, number);
        /* Any other kind may be on offer, and must not be read. */
        if (!segment || !segment->holds_objects)
            continue;
        EACH_ENTRY (at, segment) {
            if (is_discarded_region(at.entry))
                (void)evict_if_discarded(writer, at, PURGEABLE_EVICTED_DISCARDED);
            writer->steps++;
        }
        (void)writer_rest(writer);
    }
    writer_end(writer);
}

static bool has_anything_retired(struct stripe *stripe)
{
    latch_lock(&stripe->storage.latch);
    const bool any = stripe_has_retired(stripe);
    latch_unlock(&stripe->storage.latch);
    return any;
}

struct collection upkeep_collect(struct stripes *stripes, enum collecting collecting)
{
    const uint64_t stuck = collecting == COLLECT_FREE_STRIPES ? stripes_stuck(stripes) : 0;
    struct hazards hazards;
    struct collection collection = {.may_offer = collecting == COLLECT_AND_OFFER,
                                    .is_held_up = stuck != 0};
    for (unsigned i = 0; i < stripes_count(stripes); i++) {
        if ((stuck >> i & 1) || !has_anything_retired(stripes->all[i]))
            continue;
        if (!collection.hazards)
            hazards_scan(&hazards, stripes->domain);
        collection.hazards = &hazards;
        stripe_collect(stripes, stripes->all[i], &collection);
    }
    if (collection.hazards)
        hazards_free(&hazards);
    collection.hazards = NULL;
    patience_note_offer(&stripes->patience, collection.offered_bytes);
    return collection;
}

static bool is_ready_to_offer(const struct writer *writer, struct segment *segment,
                              uint64_t idle_since)
{
    if (segment->holds_objects || segment->access != ACCESS_OPEN)
        return false;
    if (directory_take_touch(writer->stripes->directory, segment))
        segment->used_at = max_u64(segment->used_at, stamp_coarse());
    return segment->used_at <= idle_since && !segment->in_limbo && !segment_is_in_use(segment);
}

/*
 * The kernel ignores an offer of pages that a fork has left shared, and taking them back would copy
 * them. If one such segment is shared, the others are taken to be.
 */
static struct segment *next_to_offer(struct writer *writer, uint32_t number, uint64_t idle_since,
                                     bool *is_shared)
{
    struct segment *segment = writer_go_to(writer, number);
    if (!segment || !is_ready_to_offer(writer, segment, idle_since))
        return NULL;
    const void *const inherited = segment_inherited_address(segment);
    if (!inherited)
        return segment;
    if (*is_shared)
        return NULL;
    writer_end(writer);
    *is_shared = residency_is_shared(inherited);
    segment = *is_shared ? NULL : writer_go_to(writer, number);
    return segment && is_ready_to_offer(writer, segment, idle_since) ? segment : NULL;
}

size_t upkeep_offer(struct writer *writer, uint64_t idle_since, uint64_t deadline, bool *finished)
{
    /* A scan of the pins is paid for once a batch. */
    const size_t batch = OFFERS_A_BATCH + pins_count() / 256;
    size_t offered = 0, closed = 0;
    bool is_shared = false;
    uint32_t number = 0;
    while ((number = next_number(writer, number))) {
        struct segment *const segment = next_to_offer(writer, number, idle_since, &is_shared);
        if (segment)
            limbo_close(&writer->own->storage, segment);
        if (writer->own)
            (void)writer_rest(writer);
        if (!segment || ++closed % batch != 0)
            continue;
        writer_end(writer);
        offered += upkeep_collect(writer->stripes, COLLECT_AND_OFFER).offered_bytes;
        if (deadline != NEVER && clock_now() >= deadline)
            break;
    }
    writer_end(writer);
    *finished = number == 0;

    const uint64_t give_up = idle_since == NEVER ? clock_now() + OFFER_WAIT : 0;
    for (unsigned attempt = 0;; attempt += 100) {
        const struct collection collection = upkeep_collect(writer->stripes, COLLECT_AND_OFFER);
        offered += collection.offered_bytes;
        if (collection.closing == 0 || clock_now() >= give_up)
            return offered;
        back_off(attempt);
    }
}

void upkeep_take_back(struct writer *writer)
{
    for (uint32_t number = 0; (number = next_number(writer, number));) {
        if (atomic_load(directory_word(writer->stripes->directory, number)) & WORD_CLOSED)
            writer_open(writer, number);
    }
}
