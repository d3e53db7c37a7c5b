#include "cache/eviction/pressure.h"

#include "cache/eviction/evict.h"
#include "reclaim/objects.h"

/* No entry can earn more turns than this without being hit again. */
#define TURNS_AT_MOST 10
#define MAIN_REST 16

/* A region's pages are the reclaimer's own business, and only its addresses are the cache's. */
size_t pressure_object_bytes(const struct pressure *pressure, struct location at)
{
    const struct item item = entry_item(at.entry);
    const struct object *const object = item_object(&item);
    const bool is_spent =
        (object_is_region(object) ? pressure->aim != AIM_ADDRESSES
                                  : objects_are_spared(pressure->aim, object_size(object))) ||
        at.entry->state != ENTRY_LIVE || atomic_load(&object->holds) > 1 ||
        object_is_resting(object, pressure->now);
    return is_spent ? 0 : object_size(object) + entry_length(at.entry, &item);
}

static void ask_to_discard(struct writer *writer, const struct candidate *head)
{
    (void)evict_keep(writer, head, 1, true);
    head->at.entry->state = ENTRY_LIVE_WITH_NOTICE;
    notices_add(&writer->own->storage, head->at);
    notices_promise(&writer->own->storage, item_value_size(&head->item));
}

/* Copying an entry that is held would keep both, so it stays where it is. */
static enum outcome deal_with(struct writer *writer, struct pressure *pressure,
                              const struct candidate *head, bool hits_count)
{
    const bool is_object = head->item.is_object;
    const size_t object_bytes = is_object ? pressure_object_bytes(pressure, head->at) : 0;
    const bool is_held = !is_object && hazards_hold(pressure->hazards, location_place(head->at));
    const bool is_pointless = is_held || (is_object && object_bytes == 0);
    const bool is_single = !is_object && head->at.segment->kind == SEGMENT_SINGLE;
    const unsigned earned = evict_judge(writer, head);
    const unsigned turns = (unsigned)max_u64(hits_count ? earned : 0, is_pointless);
    pressure->passed_in_a_row = is_pointless ? pressure->passed_in_a_row + 1 : 0;
    if (is_pointless && head->at.segment->queue == MAIN)
        pressure->main_rests = MAIN_REST;

    enum outcome kept = turns > 0 ? evict_keep(writer, head, turns, is_held) : OUTCOME_NONE;
    if (kept == OUTCOME_NONE && is_pointless)
        kept = evict_keep(writer, head, turns, true);
    if (kept == OUTCOME_DONE && !is_pointless)
        writer->moved += (int64_t)(is_single ? head->item.value_size : object_bytes);
    if (kept != OUTCOME_NONE)
        return kept;
    pressure->object_bytes += object_bytes;
    if (is_object && item_object(&head->item)->class->discard_if_possible) {
        pressure->asked_bytes += object_bytes;
        ask_to_discard(writer, head);
    } else {
        evict_bury(writer, head, PURGEABLE_EVICTED_PRESSURE);
    }
    return OUTCOME_DONE;
}

static uint64_t freed_so_far(const struct writer *writer, const struct pressure *pressure)
{
    return pressure->object_bytes + writer_released(writer);
}

/* A head that has just reached the end of its segment has yet to give that up. */
static void finish_stripe(struct writer *writer)
{
    (void)queues_head(&writer->own->storage, PROBATION);
    (void)queues_head(&writer->own->storage, MAIN);
    queues_retire_empty(&writer->own->storage);
}

/* Runs the policy in one stripe, which steals from the others, until nothing more there can go. */
static void evict_by_policy(struct writer *writer, struct pressure *pressure, uint64_t quota,
                            uint64_t effort)
{
    stripe_merge(writer->stripes, writer->own, true);
    pressure->passed_in_a_row = 0;
    for (uint64_t steps = stripes_entries(writer->stripes) * TURNS_AT_MOST;
         steps > 0 && freed_so_far(writer, pressure) < quota && (uint64_t)writer->moved < effort;) {
        (void)writer_rest(writer);
        const size_t *const lengths = writer->own->storage.lengths;
        if (pressure->passed_in_a_row > 2 * (lengths[PROBATION] + lengths[MAIN]))
            break;
        const bool spare_main = pressure->main_rests > 0 && stripe_length(writer->own, PROBATION);
        pressure->main_rests -= spare_main;
        struct candidate head;
        const enum outcome outcome =
            evict_head(writer, spare_main ? PROBATION : evict_choose(writer), &head);
        if (outcome == OUTCOME_NONE)
            break;
        steps -=
            outcome == OUTCOME_DONE && deal_with(writer, pressure, &head, true) == OUTCOME_DONE;
    }
    finish_stripe(writer);
}

uint64_t pressure_evict(struct writer *writer, struct pressure *pressure, uint64_t quota,
                        uint64_t effort)
{
    writer_begin(writer);
    evict_by_policy(writer, pressure, quota, effort);
    const unsigned count = stripes_count(writer->stripes);
    for (unsigned stripe = 0; count > 1 && stripe < count && freed_so_far(writer, pressure) < quota;
         stripe++) {
        if (pressure_avoids(pressure, stripe))
            continue;
        writer_switch(writer, stripe);
        evict_by_policy(writer, pressure, quota, effort);
    }
    writer_end(writer);
    return freed_so_far(writer, pressure);
}

static void evict_queue(struct writer *writer, struct pressure *pressure, enum queue_name name,
                        uint64_t enough)
{
    for (size_t steps = writer->own->storage.lengths[name];
         steps > 0 && freed_so_far(writer, pressure) < enough;) {
        (void)writer_rest(writer);
        struct candidate head;
        const enum outcome outcome = evict_own_head(writer, name, &head);
        if (outcome == OUTCOME_NONE)
            break;
        steps -=
            outcome == OUTCOME_DONE && deal_with(writer, pressure, &head, false) == OUTCOME_DONE;
    }
    finish_stripe(writer);
}

uint64_t pressure_evict_all(struct writer *writer, struct pressure *pressure, uint64_t enough)
{
    for (unsigned stripe = 0; stripe < stripes_count(writer->stripes); stripe++) {
        writer_switch(writer, stripe);
        evict_queue(writer, pressure, PROBATION, enough);
        evict_queue(writer, pressure, MAIN, enough);
    }
    writer_end(writer);
    return freed_so_far(writer, pressure);
}
