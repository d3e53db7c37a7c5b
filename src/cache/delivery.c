#include "cache/delivery.h"

#include "base/counters.h"
#include "cache/eviction/evict.h"
#include "cache/eviction/upkeep.h"
#include "reclaim/callbacks.h"
#include "reclaim/reclaim.h"
#include "reclaim/stamp.h"

/* How many notices one delivery takes on, beyond those that it came for. */
#define EXTRA_NOTICES 1000

struct delivery {
    purgeable_cache *cache;
    const struct delivery *outer;
    int cancel_state;
    struct writer writer;
    unsigned stripe;
    struct location taken; /* The notice that is being delivered. */
    uint64_t promised;
    struct object *held;
};

static THREAD_LOCAL const struct delivery *deliveries;

bool delivery_is_running(const purgeable_cache *cache)
{
    const struct delivery *delivery = deliveries;
    while (delivery && cache && delivery->cache != cache)
        delivery = delivery->outer;
    return delivery != NULL;
}

static void restore_cancellation(const int *state)
{
    pthread_setcancelstate(*state, NULL);
}

void delivery_drop(struct object *object)
{
    if (atomic_fetch_sub(&object->holds, 1) != 1 || !object->class->destroy)
        return;
    __attribute__((cleanup(restore_cancellation))) int state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &state);
    object->class->destroy(object->pointer);
}

static void drop_held(struct delivery *delivery)
{
    struct object *const object = delivery->held;
    delivery->held = NULL;
    if (object)
        delivery_drop(object);
}

/* Leaves the writer with the stripe. */
static void finish_notice(struct delivery *delivery)
{
    if (!delivery->writer.own)
        writer_switch(&delivery->writer, delivery->stripe);
    notices_finish(&delivery->writer.own->storage, delivery->taken, delivery->promised);
    delivery->promised = 0;
    delivery->taken = (struct location){0};
}

/* The cache's own hold on a region or an object ends here, after the callback has seen it. */
static void tell(struct delivery *delivery, struct item item, purgeable_eviction reason)
{
    purgeable_eviction_callback *const callback = delivery->cache->stripes.callback;
    void *const context = delivery->cache->stripes.callback_context;
    delivery->held = item.is_object ? item_object(&item) : NULL;
    writer_end(&delivery->writer);
    if (callback)
        callback(delivery->cache, item.key, item.key_size,
                 item.is_object ? item_object(&item)->pointer : item.value, item_value_size(&item),
                 reason, context);
    drop_held(delivery);
}

static bool discard(struct object *object)
{
    atomic_store(&object->rest, object_rest_from(stamp_advance()));
    object->class->discard_if_possible(object->pointer);
    const bool gone = object->class->is_discarded(object->pointer);
    if (gone) {
        atomic_store(&object->rest, REST_UNTIL_USED);
        counter_add(COUNTER_DISCARDED_BYTES, object_size(object));
    } else {
        /* The reclaimer had counted on these bytes, and must find others. */
        reclaim_admit_quietly(object_size(object), 0);
    }
    return gone;
}

static void ask_to_discard(struct delivery *delivery)
{
    const struct location at = delivery->taken;
    const struct item item = entry_item(at.entry);
    if (location_offset(at) >= at.segment->survivors.linked_below)
        entry_set_standing(at.entry, location_standing(at));
    at.entry->state = ENTRY_LIVE;
    delivery->promised = item_value_size(&item);
    delivery->held = item_object(&item);
    (void)object_hold(delivery->held);
    writer_end(&delivery->writer);
    if (discard(delivery->held)) {
        writer_switch(&delivery->writer, delivery->stripe);
        (void)evict_if_discarded(&delivery->writer, at, PURGEABLE_EVICTED_PRESSURE);
        if (at.entry->state == ENTRY_DEPARTED + PURGEABLE_EVICTED_PRESSURE) {
            at.entry->state = ENTRY_EMPTIED;
            notices_withdraw(&delivery->writer.own->storage, item_value_size(&item));
        }
        writer_end(&delivery->writer);
    }
    drop_held(delivery);
}

static void deliver_one(struct delivery *delivery)
{
    delivery->taken = notices_take(&delivery->writer.own->storage);
    struct entry *const entry = delivery->taken.entry;
    if (!entry) {
        tell(delivery, (struct item){0}, PURGEABLE_EVICTED_DISCARDED);
    } else if (entry->state == ENTRY_LIVE_WITH_NOTICE) {
        ask_to_discard(delivery);
    } else if (entry->state == ENTRY_EMPTIED) {
        entry->state = ENTRY_DEAD;
        tell(delivery, entry_item(entry), PURGEABLE_EVICTED_PRESSURE);
    } else {
        const purgeable_eviction reason = (purgeable_eviction)(entry->state - ENTRY_DEPARTED);
        const struct item item = entry_item(entry);
        if (item.is_object && reason_is_counted_on(reason))
            delivery->promised = item_value_size(&item);
        entry->state = ENTRY_DEAD;
        tell(delivery, item, reason);
    }
    finish_notice(delivery);
}

static void end_delivery(struct delivery *delivery)
{
    finish_notice(delivery);
    if (notices_waiting(&delivery->writer.own->storage) > 0)
        callbacks_request();
    writer_end_and_collect(&delivery->writer);
    deliveries = delivery->outer;
    restore_cancellation(&delivery->cancel_state);
}

static void drop_if_unwinding(struct delivery *const *delivery)
{
    drop_held(*delivery);
}

/* Inside one of the cache's own callbacks, the notices are left to the outer delivery. */
static void deliver(purgeable_cache *cache, unsigned stripe, uint64_t wanted)
{
    if (delivery_is_running(cache)) {
        callbacks_request();
        return;
    }
    __attribute__((cleanup(end_delivery))) struct delivery delivery = {
        .cache = cache,
        .outer = deliveries,
        .writer = {.stripes = &cache->stripes},
        .stripe = stripe};
    __attribute__((cleanup(drop_if_unwinding))) struct delivery *const running = &delivery;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &running->cancel_state);
    deliveries = running;
    writer_switch(&delivery.writer, stripe);
    const struct storage *const storage = &delivery.writer.own->storage;
    /* A request to discard can lead to a departure, so each may count twice. */
    for (uint64_t budget = 2 * min_u64(wanted, notices_waiting(storage)) + EXTRA_NOTICES;
         budget > 0 && notices_waiting(storage) > 0; budget--) {
        deliver_one(running);
        if (wanted == UNLIMITED)
            callbacks_note_progress();
    }
}

void delivery_run(purgeable_cache *cache)
{
    for (unsigned stripe = 0; stripe < stripes_count(&cache->stripes); stripe++)
        deliver(cache, stripe, UNLIMITED);
}

void delivery_finish_slowly(purgeable_cache *cache, struct writer *writer)
{
    const int saved = errno;
    /* The pressure that it has caused may have fallen on any stripe. */
    const bool is_pressed = writer->has_announced && callbacks_are_waiting();
    for (unsigned stripe = 0; stripe < stripes_count(&cache->stripes); stripe++) {
        if (is_pressed || (writer->with_notices >> stripe & 1))
            deliver(cache, stripe, writer->notices);
        if (writer->with_deferred_work >> stripe & 1)
            upkeep_step(writer, stripe);
    }
    if (writer->has_announced)
        callbacks_deliver();
    *writer = (struct writer){.stripes = writer->stripes, .moved = writer->moved};
    errno = saved;
}
