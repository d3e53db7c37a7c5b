/*
 * A cache shows the reclaimer its segments, each with a value. Those under the cutoff only decide
 * how much it must give; its own policy decides which entries that is.
 */
#include "cache/source.h"

#include "base/counters.h"
#include "cache/delivery.h"
#include "cache/eviction/appraisal.h"
#include "cache/eviction/evict.h"
#include "cache/eviction/upkeep.h"
#include "cache/registry.h"
#include "heap/span.h"
#include "os/clock.h"
#include "reclaim/callbacks.h"
#include "reclaim/stamp.h"

/* The upkeep that a release does, unless it is of everything. */
#define UPKEEP_AFTER_RELEASE (200 * MICROSECOND)
/* With very many refs held, this keeps the thread's scans to about a hundredth of its time. */
#define REST_PER_PIN (16 * MICROSECOND)
#define MOST_SHORTFALLS 20

static struct writer reclaimers_writer(purgeable_cache *cache)
{
    return (struct writer){.stripes = &cache->stripes, .for_reclaimer = true};
}

static void request_delivery(const struct writer *writer)
{
    if (writer->with_notices)
        callbacks_request();
}

static bool has_objects(const purgeable_cache *cache)
{
    return atomic_load(&cache->stripes.has_had_objects) &&
           stripes_measure(&cache->stripes).object_segments > 0;
}

/* This spares a scan of the pins, and a walk of every object. */
static bool has_nothing_for(const purgeable_cache *cache, enum aim aim)
{
    return atomic_load(&cache->directory.count) == 0 ||
           (aim == AIM_MEMORY_BUT_OBJECTS && stripes_measure(&cache->stripes).value_bytes == 0);
}

static void add_to_tally(double value, size_t bytes, void *tally)
{
    tally_add(tally, value, bytes);
}

static void survey_cache(purgeable_cache *cache, void *context)
{
    struct tally *const tally = context;
    if (atomic_load(&cache->inflight.has_had_large))
        inflight_reap(&cache->inflight, &cache->stripes.first.storage, REAP_JUMPED);
    /* What refs have let go of since the last look costs nothing, so it does not compete. */
    (void)upkeep_collect(&cache->stripes, COLLECT_FREE_STRIPES);
    if (has_nothing_for(cache, tally->aim))
        return;
    struct hazards hazards;
    struct writer writer = reclaimers_writer(cache);
    hazards_scan(&hazards, &cache->domain);
    appraise(&writer,
             &(struct pressure){.hazards = &hazards,
                                .aim = tally->aim,
                                .now = tally->now,
                                .stuck_stripes = stripes_stuck(&cache->stripes)},
             add_to_tally, tally);
    hazards_free(&hazards);
}

static void survey(struct tally *tally)
{
    registry_each(VISIT_ALL, survey_cache, tally);
}

/* A discard is counted just before it is published, so each count is looked at twice. */
static void evict_discarded_regions(purgeable_cache *cache, struct writer *writer)
{
    const uint64_t discards = 2 * counter_read(COUNTER_DISCARDS);
    const uint64_t seen = atomic_load(&cache->history.discards_seen);
    if (seen == discards + 1 || atomic_load(&cache->stripes.keeps_discarded) || !has_objects(cache))
        return;
    atomic_store(&cache->history.discards_seen, discards + (seen == discards));
    upkeep_regions(writer);
}

/* Under mlockall, evicting would lose entries and free nothing. One segment answers for all. */
static bool is_pinned(purgeable_cache *cache, struct writer *writer,
                      const struct pressure *pressure)
{
    const struct segment *segment = NULL;
    for (uint32_t number = 0; !segment && (number = directory_next(&cache->directory, number));) {
        if (!pressure_avoids(pressure, directory_stripe(&cache->directory, number)))
            segment = writer_go_to(writer, number);
    }
    char *const memory = segment ? segment->memory : NULL;
    writer_end(writer);
    return memory && !has_objects(cache) && !span_can_drop(memory, page_size());
}

struct release {
    struct cutoff *cutoff;
    uint64_t quota;      /* Of the cache that is being visited. */
    uint64_t unassigned; /* What the quotas may still come to. */
    size_t freed;
};

/* Far more may be under the cutoff than the survey saw, if a stripe was stuck at either time. */
static void add_to_quota(double value, size_t bytes, void *context)
{
    struct release *const release = context;
    const uint64_t part =
        min_u64(cutoff_takes_part(release->cutoff, value, bytes), release->unassigned);
    release->quota += part;
    release->unassigned -= part;
}

/*
 * If the policy finds mostly hot entries it stops, and the reclaimer looks for something cheaper.
 * Each time that it comes back, the cache goes further.
 */
static uint64_t give(purgeable_cache *cache, struct writer *writer, struct pressure *pressure,
                     const struct release *release)
{
    unsigned *const shortfalls = &cache->history.shortfalls;
    const bool everything = cutoff_is_everything(release->cutoff);
    const uint64_t enough = release->cutoff->enough
                                ? saturating_sub(release->cutoff->enough, release->freed)
                                : UNLIMITED;
    writer->released -= everything ? 0 : cache->history.overdrawn;
    const uint64_t freed =
        everything ? pressure_evict_all(writer, pressure, enough)
                   : pressure_evict(writer, pressure, release->quota,
                                    saturating_mul(release->quota, UINT64_C(2) << *shortfalls));
    cache->history.overdrawn = (int64_t)writer->released < 0 ? -writer->released : 0;
    *shortfalls = everything || freed >= release->quota
                      ? 0
                      : (unsigned)min_u64(*shortfalls + 1, MOST_SHORTFALLS);
    upkeep_all(writer, everything && freed < enough ? NEVER : clock_now() + UPKEEP_AFTER_RELEASE);
    return freed;
}

static void release_cache(purgeable_cache *cache, void *context)
{
    struct release *const release = context;
    struct cutoff *const cutoff = release->cutoff;
    struct writer writer = reclaimers_writer(cache);
    if (release->unassigned > 0 && !has_nothing_for(cache, cutoff->aim)) {
        struct hazards hazards;
        struct pressure pressure = {.hazards = &hazards,
                                    .aim = cutoff->aim,
                                    .now = cutoff->now,
                                    .stuck_stripes = stripes_stuck(&cache->stripes)};
        hazards_scan(&hazards, &cache->domain);
        release->quota = 0;
        appraise(&writer, &pressure, add_to_quota, release);
        const bool gives = release->quota > 0 && !is_pinned(cache, &writer, &pressure);
        const uint64_t freed = gives ? give(cache, &writer, &pressure, release) : 0;
        hazards_free(&hazards);
        counter_add(COUNTER_DISCARDED_BYTES, freed - pressure.asked_bytes);
        cutoff->object_bytes += pressure.object_bytes;
        release->freed += freed;
    }
    evict_discarded_regions(cache, &writer);
    (void)upkeep_collect(&cache->stripes, COLLECT_FREE_STRIPES);
    request_delivery(&writer);
}

static size_t release(struct cutoff *cutoff)
{
    const bool is_bounded = cutoff->enough > 0 && !cutoff_is_everything(cutoff);
    struct release release = {.cutoff = cutoff,
                              .unassigned = is_bounded ? cutoff->enough : UNLIMITED};
    registry_each(VISIT_ALL, release_cache, &release);
    return release.freed;
}

struct expiry {
    struct expiry_terms *terms;
    size_t freed;
};

static void expire_cache(purgeable_cache *cache, void *context)
{
    struct expiry *const expiry = context;
    struct writer writer = reclaimers_writer(cache);
    const uint64_t freed = expiry_go_on(&writer, &cache->history.lap, expiry->terms);
    expiry->freed += freed;
    expiry->terms->wanted = saturating_sub(expiry->terms->wanted, freed);
    if (freed > 0)
        (void)upkeep_collect(&cache->stripes, COLLECT_FREE_STRIPES);
    request_delivery(&writer);
}

static size_t expire(struct expiry_terms *terms)
{
    struct expiry expiry = {.terms = terms};
    registry_each(VISIT_OPEN, expire_cache, &expiry);
    return expiry.freed;
}

static void settle_cache(purgeable_cache *cache, void *context)
{
    enum hindrance *const worst = context;
    const struct collection collection = upkeep_collect(&cache->stripes, COLLECT_FREE_STRIPES);
    if (collection.is_held_up)
        *worst = HINDRANCE_THREAD;
    else if (collection.awaits_callback && *worst == HINDRANCE_NONE)
        *worst = HINDRANCE_CALLBACK;
}

static enum hindrance settle(void)
{
    enum hindrance worst = HINDRANCE_NONE;
    registry_each(VISIT_ALL, settle_cache, &worst);
    return worst;
}

/* Tells the policy if arrivals have paused. */
static void check_for_rest(purgeable_cache *cache, struct writer *writer)
{
    writer_switch(writer, 0);
    struct stripe *const first = writer->own;
    stripe_merge(&cache->stripes, first, true);
    if (atomic_exchange(&cache->history.clock_seen, first->policy.clock) == first->policy.clock)
        policy_rest(&first->policy, &cache->stripes.mature);
    writer_end(writer);
}

/* The work that puts do a little of, for a cache that may be getting none. */
static void tend(purgeable_cache *cache, struct writer *writer, uint64_t deadline)
{
    atomic_store(&cache->stripes.collisions, 0);
    inflight_reap(&cache->inflight, &cache->stripes.first.storage, REAP_JUMPED);
    evict_discarded_regions(cache, writer);
    upkeep_all(writer, deadline);
    check_for_rest(cache, writer);
}

struct offer {
    const struct offer_terms *terms;
    size_t offered;
};

static bool is_due(const _Atomic uint64_t *last, uint64_t rest, uint64_t now)
{
    return saturating_sub(now, atomic_load(last)) >= rest;
}

static void offer_cache(purgeable_cache *cache, void *context)
{
    struct offer *const offer = context;
    const struct offer_terms *const terms = offer->terms;
    struct writer writer = reclaimers_writer(cache);
    tend(cache, &writer, terms->deadline);

    const uint64_t scan_rest = terms->everything ? 0 : pins_count() * REST_PER_PIN;
    const struct offer_plan plan = source_plan_offer(terms, &cache->stripes.patience);
    const struct measures measures = stripes_measure(&cache->stripes);
    if (plan.idle_since > 0 && measures.offered_bytes < measures.value_bytes &&
        is_due(&cache->history.offered_at, max_u64(plan.leeway, scan_rest), terms->now)) {
        bool finished;
        offer->offered += upkeep_offer(&writer, plan.idle_since, terms->deadline, &finished);
        if (finished)
            atomic_store(&cache->history.offered_at, terms->now);
    } else if (is_due(&cache->history.collected_at, scan_rest, terms->now)) {
        offer->offered += upkeep_collect(&cache->stripes, COLLECT_AND_OFFER).offered_bytes;
        atomic_store(&cache->history.collected_at, terms->now);
    }
    request_delivery(&writer);
}

static size_t offer(const struct offer_terms *terms)
{
    struct offer offer = {.terms = terms};
    registry_each(VISIT_ALL, offer_cache, &offer);
    return offer.offered;
}

/* What refs keep from going counts as locked. */
static void count_cache(purgeable_cache *cache, void *context)
{
    struct census *const census = context;
    const struct collection collection = upkeep_collect(&cache->stripes, COLLECT_ALL);
    const struct measures measures = stripes_measure(&cache->stripes);
    census->unlocked_bytes +=
        saturating_sub(measures.value_bytes, measures.offered_bytes + collection.queued_pinned);
    census->offered_bytes += measures.offered_bytes;
    census->locked_bytes += collection.pinned_bytes;
}

static void take_census(struct census *census)
{
    registry_each(VISIT_ALL, count_cache, census);
}

static void deliver_cache(purgeable_cache *cache, void *unused)
{
    (void)unused;
    if (stripes_measure(&cache->stripes).notices == 0)
        return;
    delivery_run(cache);
    (void)upkeep_collect(&cache->stripes, COLLECT_FREE_STRIPES);
}

static void deliver(void)
{
    registry_each(VISIT_TO_DELIVER, deliver_cache, NULL);
    /* The reclaimer has counted on this memory leaving RSS. */
    (void)span_purge();
}

/* A take-back writes to every page, which after the fork would copy it. */
static void take_back_cache(purgeable_cache *cache, void *unused)
{
    (void)unused;
    struct writer writer = reclaimers_writer(cache);
    if (stripes_measure(&cache->stripes).offered_bytes > 0)
        upkeep_take_back(&writer);
    request_delivery(&writer);
}

/* Finishes or undoes what the threads that the fork has left behind were in the middle of. */
static void repair(purgeable_cache *cache)
{
    struct writer writer = reclaimers_writer(cache);
    const struct directory *const directory = &cache->directory;
    uint32_t absentees = 0;
    for (unsigned i = 0; i < stripes_count(&cache->stripes); i++) {
        absentees += cache->stripes.all[i]->storage.absentees;
        source_add_pending(cache->stripes.all[i]->storage.pending);
        cache->stripes.all[i]->storage.pending_objects = 0;
    }
    stripes_recount(&cache->stripes);
    for (uint32_t number = 0; absentees > 0 && (number = directory_next(directory, number));) {
        const unsigned stripe = directory_stripe(directory, number);
        if (stripe != NO_STRIPE)
            limbo_forget_absentees(&cache->stripes.all[stripe]->storage,
                                   directory_segment(directory, number),
                                   !delivery_is_running(cache));
    }
    inflight_reap(&cache->inflight, &cache->stripes.first.storage, REAP_OTHER_THREADS);
    if (atomic_exchange(&cache->history.clears_under_way, 0) > 0)
        evict_stale(&writer);
    writer_end(&writer);
    while (upkeep_limits(&writer)) {
    }
    request_delivery(&writer);
}

static void on_fork(enum fork_phase phase)
{
    if (phase == FORK_PREPARE)
        registry_each(VISIT_OPEN, take_back_cache, NULL);
    else
        segments_note_fork();
    registry_fork(phase, repair);
}

const struct reclaim_source cache_source = {.survey = survey,
                                            .release = release,
                                            .expire = expire,
                                            .holds = pins_estimate_held,
                                            .settle = settle,
                                            .offer = offer,
                                            .census = take_census,
                                            .deliver = deliver,
                                            .fork = on_fork};
