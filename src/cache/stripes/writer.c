#include "cache/stripes/writer.h"

#include <errno.h>

#include "base/counters.h"
#include "cache/stripes/lookup.h"
#include "heap/meta.h"
#include "reclaim/objects.h"
#include "reclaim/reclaim.h"
#include "reclaim/stamp.h"

/* A step is about the work of evicting one entry. */
#define STEPS_A_TURN 256
/* Costs seldom match, so puts at a cost limit keep what is left over, up to this share in all. */
#define TOLERATED_SHARE 4096

static void let_go(struct writer *writer, struct stripe *stripe)
{
    struct storage *const storage = &stripe->storage;
    if (__builtin_expect(stripe->until_merge <= 0, 0))
        stripe_merge(writer->stripes, stripe, false);
    writer->with_deferred_work |= (uint64_t)storage->has_deferred_work << storage->stripe;
    writer->with_notices |= (uint64_t)(notices_waiting(storage) > 0) << storage->stripe;
    latch_unlock(&storage->latch);
}

void writer_part(struct writer *writer)
{
    if (writer->other)
        let_go(writer, writer->other);
    writer->other = NULL;
}

/* It keeps its leases, since it may have just made room for itself. */
static struct stripe *unlock(struct writer *writer)
{
    struct stripe *const own = writer->own;
    writer_part(writer);
    writer->own = NULL;
    writer->released += own->storage.released;
    writer->pauses++;
    /* Release: pairs with stripes_entries. */
    atomic_store_explicit(&own->published_entries, own->net.entries, memory_order_release);
    pin_free(&own->pin.pin);
    let_go(writer, own);
    return own;
}

static void lock(struct writer *writer, struct stripe *stripe)
{
    latch_lock(&stripe->storage.latch);
    writer_adopt(writer, stripe);
}

static void give_back_if_over(struct writer *writer, enum quota_name name, bool tolerant)
{
    struct quota *const quota = &writer->stripes->quotas[name];
    uint64_t *const lease = &writer->own->leases[name];
    if (*lease == 0 || !atomic_load(&quota->is_tight))
        return;
    const uint64_t tolerated = tolerant ? atomic_load(&quota->limit) / TOLERATED_SHARE : 0;
    if (saturating_mul(*lease, stripes_count(writer->stripes)) > tolerated)
        quota_give_back(quota, lease);
}

static void leave(struct writer *writer)
{
    give_back_if_over(writer, QUOTA_COUNT, false);
    give_back_if_over(writer, QUOTA_COST, writer->has_put);
    (void)unlock(writer);
}

void writer_switch(struct writer *writer, unsigned stripe)
{
    if (writer->own)
        leave(writer);
    writer->roams = false;
    lock(writer, writer->stripes->all[stripe]);
}

void writer_end(struct writer *writer)
{
    if (writer->own)
        leave(writer);
    if (__builtin_expect(writer->spare != NULL, 0))
        directory_destroy_segment(writer->stripes->directory, writer->spare);
    writer->spare = NULL;
}

void writer_end_and_collect(struct writer *writer)
{
    struct stripe *const own = writer->own;
    const bool due = stripe_should_collect(writer->stripes, own);
    writer_end(writer);
    if (due)
        stripe_collect_now(writer->stripes, own);
}

static bool has_made_room(const struct writer *writer, enum quota_name name)
{
    return writer->own->leases[name] > 0 && atomic_load(&writer->stripes->quotas[name].is_tight);
}

/*
 * Frees what it has emptied before it takes more, so that a long job does not raise the peak.
 * Returns the stripe that it must come back to, or NULL if any will do.
 */
static struct stripe *pause_and_collect(struct writer *writer)
{
    const bool due = stripe_should_collect(writer->stripes, writer->own);
    const bool roams =
        writer->roams && !has_made_room(writer, QUOTA_COUNT) && !has_made_room(writer, QUOTA_COST);
    struct stripe *const own = unlock(writer);
    if (due)
        stripe_collect_now(writer->stripes, own);
    return roams ? NULL : own;
}

static void resume(struct writer *writer, struct stripe *stripe)
{
    if (stripe)
        lock(writer, stripe);
    else
        writer_begin(writer);
}

bool writer_rest(struct writer *writer)
{
    if (++writer->steps < STEPS_A_TURN)
        return false;
    const bool sleepers = latch_has_sleepers(&writer->own->storage.latch);
    struct stripe *const own = pause_and_collect(writer);
    latch_make_way(sleepers);
    resume(writer, own);
    return true;
}

bool writer_try_join(struct writer *writer, unsigned stripe)
{
    writer_part(writer);
    if (latch_try_lock(&writer->stripes->all[stripe]->storage.latch))
        writer->other = writer->stripes->all[stripe];
    return writer->other != NULL;
}

void writer_join(struct writer *writer, unsigned stripe)
{
    if (writer_try_join(writer, stripe))
        return;
    struct stripe *const own = stripe < writer->own->storage.stripe ? unlock(writer) : NULL;
    writer->other = writer->stripes->all[stripe];
    latch_lock(&writer->other->storage.latch);
    if (own)
        lock(writer, own);
}

struct segment *writer_go_to(struct writer *writer, uint32_t number)
{
    const struct directory *const directory = writer->stripes->directory;
    for (unsigned stripe; (stripe = directory_stripe(directory, number)) != NO_STRIPE;) {
        if (writer->own && writer->own->storage.stripe == stripe) {
            struct segment *const segment = directory_segment(directory, number);
            return segment->state == SEGMENT_QUEUED ? segment : NULL;
        }
        writer_switch(writer, stripe);
    }
    return NULL;
}

static void book_out(struct writer *writer, struct totals totals, purgeable_eviction reason)
{
    struct stripe *const own = writer->own;
    totals_subtract(&own->net, totals);
    own->leases[QUOTA_COUNT] += totals.entries;
    own->leases[QUOTA_COST] += totals.cost;
    own->evictions[reason] += totals.entries;
}

void writer_depart(struct writer *writer, struct stripe *stripe, struct location at,
                   const struct item *item, purgeable_eviction reason)
{
    const bool has_notice = at.entry->state == ENTRY_LIVE_WITH_NOTICE;
    book_out(writer, item_totals(item), reason);
    queues_count_out(&stripe->storage, at, item);
    stripe->until_merge--;
    if (writer->stripes->callback || item->is_object) {
        at.entry->state = (ENTRY_DEPARTED + reason) & 15U;
        if (!has_notice)
            notices_add(&stripe->storage, at);
        if (item->is_object && has_notice != reason_is_counted_on(reason))
            (has_notice ? notices_withdraw : notices_promise)(&stripe->storage,
                                                              item_value_size(item));
        if (reason != PURGEABLE_EVICTED_PRESSURE && item_heap_bytes(item) > 0)
            objects_note_removed(item_heap_bytes(item));
        writer->notices++;
    }
}

void writer_depart_all(struct writer *writer, struct segment *segment, purgeable_eviction reason)
{
    book_out(writer, segment->live, reason);
    queues_retire(&writer->own->storage, segment);
    writer->own->until_merge = 0;
    writer->steps += STEPS_A_TURN / 8;
}

/* The keys have gone too, so the slots can be found only by sweeping the whole index. */
static void lose(struct writer *writer, struct segment *segment)
{
    struct storage *const storage = &writer->own->storage;
    const uint64_t notices = writer->stripes->callback ? segment->live.entries : 0;
    counter_add(COUNTER_DISCARDED_BYTES, segment_bytes(segment, segment->wanted));
    storage->lost_notices += notices;
    writer->notices += (unsigned)notices;
    storage_set_access(storage, segment, ACCESS_LOST);
    segment->swept_after = index_want_sweep(writer->stripes->index);
    /* An empty tail is retired when it is replaced, even while it is BUSY. */
    if (segment->state == SEGMENT_QUEUED)
        writer_depart_all(writer, segment, PURGEABLE_EVICTED_DISCARDED);
}

/* Returns the witnesses, if they are to be freed. */
static uint16_t *take_back(struct writer *writer, struct segment *segment)
{
    struct storage *const storage = &writer->own->storage;
    storage_set_access(storage, segment, ACCESS_BUSY);
    struct stripe *const own = unlock(writer);
    const bool whole = segment_take_back(segment);
    lock(writer, own);
    if (!whole) {
        lose(writer, segment);
        return NULL;
    }
    uint16_t *const witnesses = segment->witnesses;
    segment->witnesses = NULL;
    if (!writer->is_no_use)
        patience_note_take_back(&writer->stripes->patience,
                                segment_bytes(segment, segment->wanted));
    return witnesses;
}

void writer_open(struct writer *writer, uint32_t number)
{
    struct stripe *const home = writer->own;
    const bool roams = writer->roams;
    struct segment *segment;
    for (unsigned attempt = 0;
         (segment = writer_go_to(writer, number)) && segment->access == ACCESS_BUSY; attempt += 8) {
        (void)unlock(writer);
        back_off(attempt);
    }
    uint16_t *const witnesses =
        segment && segment->access == ACCESS_OFFERED ? take_back(writer, segment) : NULL;
    if (segment && segment->access != ACCESS_LOST && segment->access != ACCESS_OPEN) {
        storage_set_access(&writer->own->storage, segment, ACCESS_OPEN);
        segment->used_at = writer->is_no_use ? segment->used_at : stamp_next();
    }
    if (writer->own)
        leave(writer);
    meta_free(witnesses);
    writer->roams = roams;
    if (home)
        lock(writer, home);
}

struct found writer_find(struct writer *writer, uint64_t hash, const void *key, size_t key_size)
{
    const struct stripes *const stripes = writer->stripes;
    for (;;) {
        const struct lookup lookup =
            lookup_key(stripes->index, stripes->directory, hash, key, key_size);
        if (!lookup.slot)
            return (struct found){.slot = lookup.value};
        const uint32_t number = place_number(lookup.value & PLACE_MASK);
        const unsigned owner = directory_stripe(stripes->directory, number);
        if (!lookup.entry)
            writer_open(writer, number);
        else if (stripes->all[owner] != writer->own && stripes->all[owner] != writer->other)
            writer_join(writer, owner);
        else
            return (struct found){{directory_segment(stripes->directory, number), lookup.entry},
                                  stripes->all[owner],
                                  lookup.value};
    }
}

struct segment *writer_make_segment(struct writer *writer, const struct item *item)
{
    struct segment *const segment = segment_create(item);
    const int error = segment ? directory_add(writer->stripes->directory, segment) : ENOMEM;
    if (!error)
        return segment;
    if (segment)
        segment_destroy(segment);
    writer->shortage = (uint8_t)error;
    return NULL;
}

/* Much of it may be copies, whose originals have just gone, so RSS alone is to decide. */
static void announce(struct writer *writer, size_t bytes)
{
    if (writer->for_reclaimer)
        return;
    reclaim_admit_quietly(bytes, 0);
    writer->has_announced = true;
}

struct segment *writer_extend(struct writer *writer, enum queue_name name, const struct item *item)
{
    struct storage *const storage = &writer->own->storage;
    struct segment *const tail = queues_tail(storage, name, item), *const spare = writer->spare;
    if (tail) {
        writer_open(writer, tail->number);
    } else if (spare && spare->kind == segment_kind_for(item)) {
        queues_add(storage, name, spare, policy_stamp(&writer->own->policy));
        writer->own->until_merge = 0;
        writer->spare = NULL;
        return spare;
    } else if (!writer->shortage) {
        struct stripe *const own = pause_and_collect(writer);
        writer_end(writer);
        announce(writer, segment_size_for(item));
        writer->spare = writer_make_segment(writer, item);
        resume(writer, own);
    }
    return NULL;
}

bool writer_resize(struct writer *writer, unsigned shard, uint32_t homes)
{
    struct stripes *const stripes = writer->stripes;
    const struct table old = index_table(stripes->index, shard);
    struct stripe *const home = pause_and_collect(writer);
    const struct table table = homes ? table_create(homes) : (struct table){0};
    if (table_bytes(table) > table_bytes(old))
        announce(writer, table_bytes(table) - table_bytes(old));
    resume(writer, home);
    struct stripe *const own = writer->own;
    if (homes && !table.slots) {
        writer->shortage = ENOMEM;
        return false;
    }
    if (table.homes != old.homes && index_replace(stripes->index, shard, old.homes, table,
                                                  stripes->domain, &own->retired_tables)) {
        own->storage.has_deferred_work |= stripe_should_collect(stripes, own);
        return true;
    }
    (void)unlock(writer);
    table_destroy(table);
    lock(writer, own);
    return false;
}

void writer_recall(struct writer *writer, unsigned attempt)
{
    struct stripe *const own = unlock(writer);
    back_off(attempt * 500);
    stripes_recall(writer->stripes);
    lock(writer, own);
}
