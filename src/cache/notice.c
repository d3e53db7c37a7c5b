#include "cache/notice.h"

#include "cache/evict.h"
#include "cache/foreign.h"
#include "os/numbers.h"

/* How many notices, beyond those that were waiting, one delivery takes on. */
#define EXTRA_NOTICES 1000

struct delivery {
    const purgeable_cache *cache;
    const struct delivery *outer;
};

static THREAD_LOCAL const struct delivery *deliveries;

bool notices_are_being_delivered(const purgeable_cache *cache)
{
    const struct delivery *delivery = deliveries;
    while (delivery && delivery->cache != cache)
        delivery = delivery->outer;
    return delivery != NULL;
}

static void add_notice(purgeable_cache *cache, struct spot spot)
{
    struct segment *const segment = spot.segment;
    const uint32_t offset = (uint32_t)((char *)spot.entry - segment->memory);
    /* An object that was to be asked to discard may have left since. It has one notice still. */
    if (segment->kind == FOREIGN && segment->notices > 0)
        return;
    if (segment->notices++ == 0) {
        segment->first_notice = offset;
        TAILQ_INSERT_TAIL(&cache->noticed, segment, notice_link);
    }
    segment->first_notice = (uint32_t)min_u64(segment->first_notice, offset);
    cache->notices++;
    cache->has_chores = true;
}

void notice_departure(purgeable_cache *cache, struct spot spot, purgeable_eviction reason)
{
    cache->evictions[reason]++;
    if (cache->callback || spot.segment->kind == FOREIGN) {
        spot.entry->fate = (FATE_NOTICE + reason) & 15U;
        add_notice(cache, spot);
    }
}

void notice_lost(purgeable_cache *cache, uint64_t entries)
{
    cache->evictions[PURGEABLE_EVICTED_DISCARDED] += entries;
    cache->lost_notices += cache->callback ? entries : 0;
}

void notice_discard_request(purgeable_cache *cache, struct spot spot)
{
    add_notice(cache, spot);
}

static struct spot take_notice(purgeable_cache *cache)
{
    struct segment *const segment = TAILQ_FIRST(&cache->noticed);
    struct entry *entry = segment_entry(segment, segment->first_notice);
    while (segment->kind == PACKED && entry->fate < FATE_NOTICE) {
        segment->first_notice += (uint32_t)entry_size(entry);
        entry = segment_entry(segment, segment->first_notice);
    }
    cache->notices--;
    if (--segment->notices == 0)
        TAILQ_REMOVE(&cache->noticed, segment, notice_link);
    return (struct spot){segment, entry};
}

/* The cache's own hold on a region or an object ends here, after the callback has seen it. */
static void tell(purgeable_cache *cache, struct item item, purgeable_eviction reason)
{
    purgeable_eviction_callback *const callback = cache->callback;
    void *const context = cache->callback_context;
    struct foreign *const foreign = item.foreign ? foreign_in(&item) : NULL;
    cache_unlock_quietly(cache);
    if (callback)
        callback(cache, item.key, item.key_size, foreign ? foreign->object : item.value,
                 foreign ? foreign->size : item.value_size, reason, context);
    if (foreign)
        foreign_drop(foreign);
    cache_lock(cache);
}

static void ask_to_discard(purgeable_cache *cache, struct spot spot)
{
    const struct item item = entry_item(spot.entry);
    struct foreign *const foreign = foreign_in(&item);
    (void)foreign_hold(foreign);
    cache_unlock_quietly(cache);
    const bool gone = foreign_discard(foreign);
    foreign_drop(foreign);
    cache_lock(cache);
    if (gone)
        evict_if_discarded(cache, spot, PURGEABLE_EVICTED_PRESSURE);
}

static void deliver_one(purgeable_cache *cache)
{
    if (cache->lost_notices > 0) {
        cache->lost_notices--;
        tell(cache, (struct item){0}, PURGEABLE_EVICTED_DISCARDED);
        return;
    }
    const struct spot spot = take_notice(cache);
    const unsigned fate = spot.entry->fate;
    spot.segment->visitors++;
    if (fate == FATE_LIVE) {
        ask_to_discard(cache, spot);
    } else {
        spot.entry->fate = FATE_DEAD;
        tell(cache, entry_item(spot.entry), (purgeable_eviction)(fate - FATE_NOTICE));
    }
    spot.segment->visitors--;
    /* A collection may have passed it over meanwhile. */
    if (spot.segment->state == SEGMENT_RETIRED && spot.segment->notices == 0)
        cache->newly_retired += spot.segment->size;
}

void notices_deliver(purgeable_cache *cache)
{
    if (!notices_are_waiting(cache) || notices_are_being_delivered(cache))
        return;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    const struct delivery delivery = {cache, deliveries};
    deliveries = &delivery;
    /* A request to discard can lead to a departure, so each may count twice. */
    for (uint64_t budget = 2 * cache->notices + cache->lost_notices + EXTRA_NOTICES;
         budget > 0 && notices_are_waiting(cache); budget--)
        deliver_one(cache);
    deliveries = delivery.outer;
    pthread_setcancelstate(cancel_state, NULL);
}
