#include "cache/eviction/evict.h"

#include <assert.h>

#include "cache/eviction/balance.h"
#include "cache/index/chain.h"
#include "cache/storage/deadline.h"
#include "region/table.h"

/*
 * If every entry has been hit, a put would otherwise move the whole cache to evict one. So a call
 * moves this much, and so many times what it has evicted.
 */
#define MOVED_FOR_A_CALL (256 * KIB)
#define MOVED_PER_EVICTED 4
/* A reprieve ends if eviction comes to nothing else so many times in a row. */
#define MOST_PASSES 16

static uint64_t hash_of(const struct writer *writer, const struct item *item)
{
    return stripes_hash(writer->stripes, item->key, item->key_size);
}

/* Locks the chain of an entry that is in the index, and returns its slot. */
static inline index_slot *lock_slot(const struct writer *writer, struct chain *chain,
                                    const struct candidate *candidate)
{
    const bool has_table = chain_lock(chain, writer->stripes->index, candidate->hash);
    index_slot *const slot = has_table && chain_is_home_of(chain, candidate->slot)
                                 ? candidate->slot
                                 : chain_locate(chain, location_place(candidate->at));
    assert(slot);
    return slot;
}

/* Fills in the slot and the hits. */
static inline void identify(const struct writer *writer, struct candidate *candidate)
{
    struct probe probe = probe_start(writer->stripes->index, candidate->hash);
    uint64_t value = 0;
    candidate->slot = probe_for_place(&probe, location_place(candidate->at), &value);
    candidate->hits = slot_hits(value);
}

/* The next eviction's bucket is fetched during this one, and its hash is kept for then. */
static void look_ahead(const struct writer *writer, struct location head, const struct item *item)
{
    struct segment *const segment = head.segment;
    const uint32_t next = location_offset(head) + location_footprint(head, item);
    if (next >= segment->tail || next <= segment->survivors.linked_below)
        return;
    const struct item following = entry_item(segment_entry(segment, next));
    prefetch_for_write(segment->memory + next + 4 * (size_t)location_footprint(head, item));
    segment->head_hash = hash_of(writer, &following);
    segment->hashed_end = next + 1;
    index_prefetch(writer->stripes->index, segment->head_hash);
}

enum queue_name evict_choose(const struct writer *writer)
{
    const struct lengths lengths = stripe_lengths(writer->own);
    return policy_choose(&writer->own->policy, lengths.of);
}

enum outcome evict_own_head(struct writer *writer, enum queue_name name, struct candidate *head)
{
    struct storage *const storage = &writer->own->storage;
    const struct location at = queues_head(storage, name);
    if (!at.segment)
        return OUTCOME_NONE;
    if (!at.entry) {
        writer_open(writer, at.segment->number);
        return OUTCOME_AGAIN;
    }
    head->at = at;
    head->item = entry_item(at.entry);
    if (queues_is_stale(storage, at.segment)) {
        writer_depart(writer, writer->own, at, &head->item, PURGEABLE_EVICTED_CLEARED);
        return OUTCOME_AGAIN;
    }
    head->hash = at.segment->hashed_end == at.segment->head + 1 ? at.segment->head_hash
                                                                : hash_of(writer, &head->item);
    look_ahead(writer, at, &head->item);
    if (deadline_has_passed(head->item.deadline)) {
        evict_entry(writer, writer->own, at, head->hash, PURGEABLE_EVICTED_EXPIRED);
        return OUTCOME_AGAIN;
    }
    identify(writer, head);
    return OUTCOME_DONE;
}

enum outcome evict_head(struct writer *writer, enum queue_name name, struct candidate *head)
{
    const size_t *const lengths = writer->own->storage.lengths;
    if (lengths[PROBATION] + lengths[MAIN] == 0)
        return balance_refill(writer, name) ? OUTCOME_AGAIN : OUTCOME_NONE;
    balance_if_due(writer, name);
    const enum queue_name other = name == MAIN ? PROBATION : MAIN;
    const enum outcome outcome = evict_own_head(writer, lengths[name] > 0 ? name : other, head);
    if (outcome == OUTCOME_DONE && head->at.segment->live.entries == 1)
        writer->own->until_balance = 0;
    /* Its last entries may have turned out to be survivors, which are in main now. */
    return outcome == OUTCOME_NONE ? OUTCOME_AGAIN : outcome;
}

int evict_price(const struct writer *writer, uint8_t effort, size_t bytes)
{
    return atomic_load(&writer->stripes->quotas[QUOTA_COUNT].limit)
               ? effort
               : effort - policy_logarithm(bytes);
}

unsigned evict_judge(struct writer *writer, const struct candidate *head)
{
    struct policy *const policy = &writer->own->policy;
    const struct entry *const entry = head->at.entry;
    if (entry->effort && head->at.segment->queue == MAIN)
        policy_sample(policy, evict_price(writer, entry->effort, item_footprint(&head->item)));
    return policy_judge(policy, location_standing(head->at), head->hits, entry->laps);
}

static void repoint(const struct writer *writer, const struct candidate *moving, struct location to,
                    unsigned hits)
{
    struct chain chain;
    index_slot *const slot = lock_slot(writer, &chain, moving);
    chain_point(&chain, slot, location_place(to), hits);
    chain_unlock(&chain);
}

/* The old copy of a value stays readable for whoever holds it. Fails for an object that is held. */
static bool copy(struct writer *writer, const struct candidate *moving, struct segment *tail,
                 uint32_t standing, unsigned hits)
{
    struct entry *const from = moving->at.entry;
    if (moving->item.is_object &&
        (from->state != ENTRY_LIVE || !object_seize(item_object(&moving->item))))
        return false;
    const struct location to = segment_append(tail, &moving->item);
    const struct item item = entry_item(to.entry);
    if (item.is_object)
        atomic_store(&item_object(&item)->holds, 1);
    to.entry->effort = from->effort;
    to.entry->laps = from->laps;
    entry_set_standing(to.entry, standing);
    queues_count_in(&writer->own->storage, to, &item);
    repoint(writer, moving, to, hits);
    from->effort = ENTRY_MOVED;
    queues_count_out(&writer->own->storage, moving->at, &moving->item);
    writer->moved += (int64_t)item_footprint(&item);
    writer->steps += (unsigned)(item_footprint(&item) / KIB);
    return true;
}

enum outcome evict_keep(struct writer *writer, const struct candidate *head, unsigned turns,
                        bool in_place)
{
    struct segment *tail = NULL;
    if (!in_place && head->at.segment->kind != SEGMENT_SINGLE) {
        const unsigned pauses = writer->pauses;
        tail = writer_tail(writer, MAIN, &head->item);
        if (!tail)
            return writer->pauses == pauses ? OUTCOME_NONE : OUTCOME_AGAIN;
    }
    const uint32_t standing =
        policy_enqueue(&writer->own->policy, MAIN, standing_weight(location_standing(head->at)));
    head->at.entry->laps = (turns - 1) & 15U;
    writer->moved += MOVE_OVERHEAD;
    writer->own->until_merge--;
    if (!tail || !copy(writer, head, tail, standing, 0)) {
        repoint(writer, head, head->at, 0);
        queues_pass_over(&writer->own->storage, head->at, standing);
    }
    return OUTCOME_DONE;
}

void evict_bury(struct writer *writer, const struct candidate *head, purgeable_eviction reason)
{
    const struct lengths lengths = stripe_lengths(writer->own);
    const uint64_t note = policy_evict(&writer->own->policy, head->at.segment->queue, lengths.of);
    struct chain chain;
    chain_bury(&chain, lock_slot(writer, &chain, head),
               note | (head->at.entry->laps ? NOTE_PROMISING : 0));
    chain_unlock(&chain);
    writer_depart(writer, writer->own, head->at, &head->item, reason);
}

enum outcome evict_for_limit(struct writer *writer, enum quota_name name, struct reprieve *reprieve)
{
    struct candidate head;
    if (writer_rest(writer))
        return OUTCOME_AGAIN;
    enum queue_name queue = evict_choose(writer);
    /* It may be alone in its queue. */
    if (reprieve && reprieve->passes % 2)
        queue = queue == MAIN ? PROBATION : MAIN;
    enum outcome outcome = evict_head(writer, queue, &head);
    if (outcome != OUTCOME_DONE)
        return outcome;
    if (reprieve && head.hash != reprieve->hash)
        reprieve->passes = 0;
    else if (reprieve && reprieve->passes++ < MOST_PASSES &&
             (outcome = evict_keep(writer, &head, 1, false)) != OUTCOME_NONE)
        return outcome;
    const unsigned turns = evict_judge(writer, &head);
    if (turns > 0 && writer->moved < (int64_t)MOVED_FOR_A_CALL &&
        (outcome = evict_keep(writer, &head, turns, false)) != OUTCOME_NONE)
        return outcome;
    writer->moved -= MOVED_PER_EVICTED * (MOVE_OVERHEAD + (int64_t)item_footprint(&head.item));
    evict_bury(writer, &head,
               name == QUOTA_COUNT ? PURGEABLE_EVICTED_COUNT_LIMIT : PURGEABLE_EVICTED_COST_LIMIT);
    return OUTCOME_DONE;
}

void evict_entry(struct writer *writer, struct stripe *stripe, struct location at, uint64_t hash,
                 purgeable_eviction reason)
{
    struct chain chain;
    index_slot *const slot = lock_slot(writer, &chain, &(struct candidate){.at = at, .hash = hash});
    chain_remove(&chain, slot);
    chain_unlock(&chain);
    const struct item item = entry_item(at.entry);
    writer_depart(writer, stripe, at, &item, reason);
}

bool evict_if_discarded(struct writer *writer, struct location at, purgeable_eviction reason)
{
    if (!entry_is_live(at.entry) || queues_is_stale(&writer->own->storage, at.segment))
        return false;
    const struct item item = entry_item(at.entry);
    const struct object *const object = item_object(&item);
    if (atomic_load(&writer->stripes->keeps_discarded) ||
        (object_is_region(object) && table_recipe(object->pointer).rebuild))
        return true;
    evict_entry(writer, writer->own, at, hash_of(writer, &item), reason);
    return false;
}

enum outcome evict_move_out(struct writer *writer, struct segment *segment)
{
    const unsigned pauses = writer->pauses;
    EACH_ENTRY (at, segment) {
        if (!entry_is_live(at.entry))
            continue;
        struct candidate moving = {.at = at, .item = entry_item(at.entry)};
        struct segment *const tail = writer_tail(writer, segment->queue, &moving.item);
        if (!tail)
            return writer->pauses == pauses ? OUTCOME_NONE : OUTCOME_AGAIN;
        moving.hash = hash_of(writer, &moving.item);
        identify(writer, &moving);
        (void)copy(writer, &moving, tail, location_standing(at), moving.hits);
    }
    queues_forget_sparse(&writer->own->storage, segment);
    return OUTCOME_DONE;
}

enum outcome evict_compact(struct writer *writer)
{
    struct storage *const storage = &writer->own->storage;
    struct segment *const segment = queues_sparse_segment(storage);
    if (!segment || queues_is_stale(storage, segment))
        return OUTCOME_NONE;
    if (segment->access == ACCESS_OPEN)
        return evict_move_out(writer, segment);
    writer_open(writer, segment->number);
    return OUTCOME_AGAIN;
}

/* Returns false if it had to pause first. */
static bool flush(struct writer *writer, struct segment *segment)
{
    const bool in_bulk =
        segment->live.entries == 0 || (!writer->stripes->callback && !segment->holds_objects);
    if (in_bulk ? segment->access == ACCESS_BUSY : segment->access != ACCESS_OPEN) {
        writer_open(writer, segment->number);
        return false;
    }
    if (in_bulk) {
        writer_depart_all(writer, segment, PURGEABLE_EVICTED_CLEARED);
        return true;
    }
    EACH_ENTRY (at, segment) {
        const struct item item = entry_item(at.entry);
        if (entry_is_live(at.entry))
            writer_depart(writer, writer->own, at, &item, PURGEABLE_EVICTED_CLEARED);
        writer->steps++;
    }
    return true;
}

void evict_stale(struct writer *writer)
{
    for (uint32_t number = 0; (number = directory_next(writer->stripes->directory, number));) {
        struct segment *segment;
        while ((segment = writer_go_to(writer, number)) &&
               queues_is_stale(&writer->own->storage, segment) && !flush(writer, segment)) {
        }
        if (segment)
            (void)writer_rest(writer);
    }
}
