/*
 * A cache shows the reclaimer its segments, each with a value. Those under the cutoff only decide
 * how much it must give; its own policy decides which entries that is.
 */
#include "cache/source.h"

#include "base/counters.h"
#include "cache/directory.h"
#include "cache/evict.h"
#include "cache/foreign.h"
#include "cache/list.h"
#include "cache/queue.h"
#include "heap/span.h"
#include "os/clock.h"
#include "reclaim/stamp.h"
#include "region/record.h"

/* Entries, or segments, that are dealt with before others get a turn at the latch. */
#define ENTRIES_A_TURN 512
#define SEGMENTS_A_TURN 1024
#define OFFERS_A_TURN 8
/* No entry can earn more turns than this without being hit again. */
#define TURNS_AT_MOST 10

static struct segment *queued_segment(const purgeable_cache *cache, uint32_t number)
{
    const struct directory_line *const line = directory_line(cache, number);
    return line->next_free % 2 == 0 && line->segment->state == SEGMENT_QUEUED ? line->segment
                                                                              : NULL;
}

/* Steps a walk, whose `number` starts at 0. It gives others a turn now and then. */
static struct segment *next_queued(purgeable_cache *cache, uint32_t *number)
{
    for (;;) {
        if (++*number % SEGMENTS_A_TURN == 0)
            cache_yield(cache);
        if (*number > cache->directory.used)
            return NULL;
        struct segment *const segment = queued_segment(cache, *number);
        if (segment)
            return segment;
    }
}

static struct foreign *foreign_of(const struct segment *segment)
{
    const struct item item = entry_item(segment_entry(segment, 0));
    return foreign_in(&item);
}

static void note_use(const purgeable_cache *cache, struct segment *segment, uint64_t now)
{
    if (directory_take_touch(cache, segment))
        segment->used_at = max_u64(segment->used_at, now);
}

static size_t reclaimable_bytes(const struct segment *segment, enum aim aim)
{
    if (segment->kind != FOREIGN)
        return segment->size;
    return foreign_is_spent(foreign_of(segment), aim) ? 0 : foreign_bytes(foreign_of(segment));
}

/*
 * One hit makes a whole segment look fresh, though most of it may be cold. So the time that it has
 * spent in its queue counts too, and of two busy caches the one that turns over more slowly gives.
 */
static double value_of(const struct segment *segment, size_t bytes, uint64_t now)
{
    const uint64_t age =
        saturating_sub(now, segment->used_at) + saturating_sub(now, segment->queued_at) / 8;
    const size_t filled = segment->kind == PACKED ? segment->tail : bytes;
    return reclaim_value((double)segment->effort / (double)max_u64(filled, 1), age);
}

/* This spares a walk of every object. */
static bool has_nothing_for(const purgeable_cache *cache, enum aim aim)
{
    return aim == AIM_MEMORY_BUT_OBJECTS && cache->queued_bytes == 0;
}

static void survey_cache(purgeable_cache *cache, void *context)
{
    struct tally *const tally = context;
    /* What refs have let go of since the last look costs nothing, so it does not compete. */
    directory_collect(cache, false);
    if (has_nothing_for(cache, tally->aim))
        return;
    uint32_t number = 0;
    for (struct segment *segment; (segment = next_queued(cache, &number));) {
        const size_t bytes = reclaimable_bytes(segment, tally->aim);
        if (bytes > 0) {
            note_use(cache, segment, tally->now);
            tally_add(tally, value_of(segment, bytes, tally->now), bytes);
        }
    }
}

static void survey(struct tally *tally)
{
    list_each(survey_cache, tally);
}

static void evict_discarded_regions(purgeable_cache *cache)
{
    const uint64_t discards = counter_read(COUNTER_DISCARDS);
    if (cache->foreign_count == 0 || cache->keeps_discarded || cache->discards_seen == discards)
        return;
    cache->discards_seen = discards;
    uint32_t number = 0;
    for (struct segment *segment; (segment = next_queued(cache, &number));) {
        if (segment->kind != FOREIGN || !foreign_of(segment)->is_region)
            continue;
        const purgeable_region *const region = foreign_of(segment)->object;
        const enum state state = word_state(atomic_load(&region->word));
        /* A discard is counted just before it is published. */
        if (state == STATE_BUSY)
            cache->discards_seen = 0;
        if (state == STATE_DISCARDED)
            evict_if_discarded(cache, (struct spot){segment, segment_entry(segment, 0)},
                               PURGEABLE_EVICTED_DISCARDED);
    }
}

/* The work that puts do a little of, for a cache that may be getting none. */
static void tidy(purgeable_cache *cache, uint64_t deadline)
{
    evict_discarded_regions(cache);
    for (unsigned shrunk = 0; deadline == NEVER || clock_now() < deadline; cache_yield(cache)) {
        if (directory_should_collect(cache))
            directory_collect(cache, false);
        if (directory_sweep(cache) || evict_compact(cache))
            continue;
        if (!index_is_oversized(&cache->index) || shrunk++ == SHARD_COUNT)
            break;
        index_shrink_one(&cache->index, &cache->garbage);
    }
}

static uint64_t quota_of(purgeable_cache *cache, struct cutoff *cutoff)
{
    uint64_t quota = 0;
    uint32_t number = 0;
    for (const struct segment *segment; (segment = next_queued(cache, &number));) {
        const size_t bytes = reclaimable_bytes(segment, cutoff->aim);
        if (bytes > 0 && cutoff_takes(cutoff, value_of(segment, bytes, cutoff->now), bytes))
            quota += bytes;
    }
    return quota;
}

/*
 * Runs the policy until `quota` bytes are free. If it finds mostly hot entries it stops, and the
 * reclaimer looks for something cheaper; each time that it comes back, the cache goes further.
 */
static uint64_t squeeze_out(purgeable_cache *cache, uint64_t quota, struct squeeze *squeeze)
{
    const uint64_t patience = saturating_mul(quota, UINT64_C(2) << cache->insistence);
    uint64_t steps = cache->live.entries * (squeeze->ruthless ? 2 : TURNS_AT_MOST);
    int64_t segment_bytes = 0;
    uint64_t freed = 0;
    for (; steps > 0 && cache->live.entries > 0 && freed < quota && squeeze->moved < patience;
         steps--) {
        const uint64_t before = cache->queued_bytes;
        evict_under_pressure(cache, squeeze);
        segment_bytes += (int64_t)(before - cache->queued_bytes);
        freed = squeeze->object_bytes + (segment_bytes > 0 ? (uint64_t)segment_bytes : 0);
        if (steps % ENTRIES_A_TURN == 0 || cache->newly_retired >= MIB) {
            directory_collect(cache, false);
            cache_yield(cache);
        }
    }
    const uint64_t before = cache->queued_bytes;
    queue_retire_empty(cache);
    freed += before - cache->queued_bytes;
    cache->insistence =
        freed >= quota || squeeze->ruthless ? 0 : (unsigned)min_u64(cache->insistence + 1, 20);
    return freed;
}

/* Under mlockall, evicting would lose entries and free nothing. One segment answers for all. */
static bool is_pinned(purgeable_cache *cache)
{
    uint32_t number = 0;
    const struct segment *const segment = next_queued(cache, &number);
    return segment && cache->foreign_count == 0 && !span_can_drop(segment->memory, segment->size);
}

struct release {
    struct cutoff *cutoff;
    size_t freed;
};

static void release_cache(purgeable_cache *cache, void *context)
{
    struct release *const release = context;
    const uint64_t quota =
        has_nothing_for(cache, release->cutoff->aim) ? 0 : quota_of(cache, release->cutoff);
    if (quota == 0 || is_pinned(cache)) {
        evict_discarded_regions(cache);
        directory_collect(cache, false);
        return;
    }
    struct squeeze squeeze = {.held = held_gather(cache),
                              .aim = release->cutoff->aim,
                              .ruthless = cutoff_is_everything(release->cutoff)};
    uint64_t freed = cache->queued_bytes;
    if (squeeze.ruthless && squeeze.held.count == 0 && cache->foreign_count == 0)
        evict_all(cache, PURGEABLE_EVICTED_PRESSURE);
    else
        freed = squeeze_out(cache, squeeze.ruthless ? UNLIMITED : quota, &squeeze);
    held_free(&squeeze.held);
    tidy(cache, clock_now() + 100 * MILLISECOND);
    directory_collect(cache, true);
    counter_add(COUNTER_DISCARDED_BYTES, freed - squeeze.asked_bytes);
    release->cutoff->object_bytes += squeeze.object_bytes;
    release->freed += freed;
}

static size_t release(struct cutoff *cutoff)
{
    struct release release = {.cutoff = cutoff};
    list_each(release_cache, &release);
    return release.freed;
}

struct offer {
    uint64_t idle_since;
    uint64_t deadline;
    size_t offered;
};

/* Shuts readers out, waits for those inside, and offers the pages that no ref is on. */
static size_t offer_batch(purgeable_cache *cache, struct segment *const *batch, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        directory_set_open(cache, batch[i], false);
        batch[i]->closing = true;
        batch[i]->pinned = 0;
    }
    pins_synchronize();
    (void)directory_find_pins(cache);

    size_t offered = 0;
    for (size_t i = 0; i < count; i++) {
        struct segment *const segment = batch[i];
        segment->closing = false;
        const bool taken = segment_offer(segment);
        cache->offered_bytes += segment->offered ? segment->size : 0;
        offered += taken ? segment->size : 0;
        if (!taken && queue_open(cache, segment)) {
            segment->used_at = stamp_next();
            directory_set_open(cache, segment, true);
        }
    }
    return offered;
}

static bool is_ready_to_offer(const purgeable_cache *cache, struct segment *segment,
                              uint64_t idle_since, uint64_t now)
{
    if (segment->kind == FOREIGN || segment->offered)
        return false;
    note_use(cache, segment, now);
    return segment->used_at <= idle_since && segment->notices == 0 && segment->visitors == 0;
}

static void offer_cache(purgeable_cache *cache, void *context)
{
    struct offer *const offer = context;
    if (cache->arrivals_seen == cache->policy.arrivals)
        policy_rest(&cache->policy, &cache->mature);
    cache->arrivals_seen = cache->policy.arrivals;
    tidy(cache, offer->deadline);
    directory_collect(cache, false);

    const uint64_t now = stamp_advance();
    /* A scan of the pins is paid for once a batch. */
    struct segment *batch[256];
    const size_t batch_size = min_u64(OFFERS_A_TURN + pins_count() / 1024, COUNT_OF(batch));
    uint32_t number = 1;
    while (offer->idle_since > 0 && number <= cache->directory.used &&
           cache->offered_bytes < cache->queued_bytes) {
        size_t count = 0;
        const uint32_t end = (uint32_t)min_u64(number + SEGMENTS_A_TURN, cache->directory.used + 1);
        for (; number < end && count < batch_size; number++) {
            struct segment *const segment = queued_segment(cache, number);
            if (segment && is_ready_to_offer(cache, segment, offer->idle_since, now))
                batch[count++] = segment;
        }
        if (count > 0) {
            offer->offered += offer_batch(cache, batch, count);
            if (offer->deadline != NEVER && clock_now() >= offer->deadline)
                return;
        }
        cache_yield(cache);
    }
}

static size_t offer(uint64_t idle_since, uint64_t deadline)
{
    struct offer offer = {.idle_since = idle_since, .deadline = deadline};
    list_each(offer_cache, &offer);
    return offer.offered;
}

/* What is retired and not yet freed is held by refs, so it counts as locked. */
static void count_cache(purgeable_cache *cache, void *context)
{
    struct census *const census = context;
    directory_collect(cache, false);
    census->unlocked_bytes += cache->queued_bytes - cache->offered_bytes;
    census->offered_bytes += cache->offered_bytes;
    for (const struct segment *segment = TAILQ_FIRST(&cache->retired); segment;
         segment = TAILQ_NEXT(segment, link))
        census->locked_bytes += segment_bytes(segment);
}

static void take_census(struct census *census)
{
    list_each(count_cache, census);
}

const struct reclaim_source cache_source = {.survey = survey,
                                            .release = release,
                                            .offer = offer,
                                            .census = take_census,
                                            .deliver = list_deliver,
                                            .fork = list_fork};
