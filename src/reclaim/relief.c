#include "reclaim/relief.h"

#include <inttypes.h>

#include "base/counters.h"
#include "base/log.h"
#include "reclaim/callbacks.h"
#include "reclaim/objects.h"
#include "reclaim/release.h"
#include "reclaim/source.h"
#include "reclaim/thread.h"

/* Regions count at their full size, so sparse ones free less RSS than they claim. */
#define RSS_ROUNDS 32
/* Slices count as one reclaim, with one purge of the heap, for this long. */
#define EPISODE (20 * MILLISECOND)
/* A long survey that has found nothing is not repeated for so long, unless things change. */
#define REST_PER_SURVEY 100
#define LONGEST_REST (10 * SECOND)
/* Counts of the holds earn a rest at the same rate, but may owe this much of it. */
#define REST_OWED (100 * MILLISECOND)

static struct backoff backoff;
static uint64_t backlog; /* What the thread is still to free, to reach the target. */
static struct {
    uint64_t until, wanted, holds;
    uint64_t counts_paid_at; /* When the counts of holds so far will have had their rest. */
} fruitless;

void relief_report(purgeable_pressure cause, uint64_t freed, uint64_t shortfall)
{
    static const char *const causes[] = {"threshold", "system", "event", "failure"};
    counter_add((enum counter)(COUNTER_RECLAIMS_THRESHOLD + cause), 1);
    callbacks_note_pressure(cause, shortfall);
    log_line(freed > 0 ? LOG_INFO : LOG_DEBUG,
             "reclaim (%s): freed %" PRIu64 " KiB, short of %" PRIu64 " KiB", causes[cause],
             freed / KIB, shortfall / KIB);
}

uint64_t relief_deferred(void)
{
    return objects_pending() + source_pending();
}

struct resident relief_less_deferred(struct resident rss)
{
    rss.total = max_u64(saturating_sub(rss.total, relief_deferred()), rss.file);
    return rss;
}

/* One release, which objects have a part in as far as that helps. */
static size_t release_round(uint64_t wanted, uint64_t rss, uint64_t incoming, bool by_system,
                            bool *exhausted)
{
    const enum aim aim = objects_aim(rss);
    if (aim != AIM_MEMORY_BUT_OBJECTS)
        wanted = objects_ration(wanted, rss, incoming);
    size_t released = release_least_valuable(wanted, aim);
    if (released < wanted && aim != AIM_MEMORY) {
        const uint64_t allowed = objects_allowed(rss, by_system);
        objects_note_exhausted(aim);
        if (allowed > 0)
            released += release_least_valuable(min_u64(wanted - released, allowed), AIM_MEMORY);
    }
    *exhausted = released < wanted;
    return released;
}

/* Brings `*rss` down to the goal if it can, and returns the bytes. */
static uint64_t release_down_to(uint64_t goal, uint64_t *rss, uint64_t incoming, bool by_system,
                                bool *exhausted)
{
    const uint64_t wanted = saturating_sub(*rss, goal);
    uint64_t freed = 0;
    *exhausted = false;
    for (unsigned round = 0; round < RSS_ROUNDS && !*exhausted && !objects_are_on_trial();
         round++) {
        /* Other threads keep RSS moving, and a small remainder is not worth another survey. */
        if (*rss <= goal + (round > 0 ? wanted / 16 : 0) ||
            (round > 0 && threads_are_watching() && freed >= 2 * wanted))
            break;
        const size_t released = release_round(*rss - goal, *rss, incoming, by_system, exhausted);
        freed += released;
        if (released == 0)
            break;
        *rss = relief_less_deferred(gauge_rss()).total;
    }
    return freed;
}

/*
 * The part of a decision that is carried out under one hold of the lock: a slice, and what has been
 * allocated over the threshold since the last look. The thread does the rest, if there is one.
 */
static uint64_t part_for_now(const struct view *view, struct decision decision, uint64_t projected,
                             uint64_t allocated)
{
    if (!threads_are_watching() || decision.urgent)
        return decision.wanted;
    const uint64_t over = saturating_sub(projected, policy_threshold(&view->bounds));
    return min_u64(decision.wanted, saturating_add(min_u64(over, allocated), release_slice()));
}

/* With very many holds a count costs several looks, and a look may come every 256 KiB. */
static bool holds_have_gone(uint64_t now)
{
    if (fruitless.holds == 0 || fruitless.counts_paid_at > now + REST_OWED)
        return false;
    const uint64_t start = clock_of_thread();
    const uint64_t holds = source_holds();
    fruitless.counts_paid_at =
        max_u64(fruitless.counts_paid_at, now) + (clock_of_thread() - start) * REST_PER_SURVEY;
    return holds < fruitless.holds - fruitless.holds / 16;
}

/* The rest ends if a sixteenth more is wanted, or if a sixteenth of the holds have gone. */
static bool is_resting(uint64_t wanted, uint64_t now)
{
    fruitless.wanted = min_u64(fruitless.wanted, wanted);
    return now < fruitless.until &&
           wanted - fruitless.wanted <= max_u64(MIB, fruitless.wanted / 16) &&
           !holds_have_gone(now);
}

uint64_t relieve(const struct view *view, struct decision decision, uint64_t incoming,
                 uint64_t allocated, uint64_t now)
{
    static uint64_t begun_at;
    const uint64_t start = relief_less_deferred(view->readings.rss).total;
    const uint64_t goal = saturating_sub(start, decision.wanted);
    const uint64_t part =
        part_for_now(view, decision, saturating_add(start, incoming), max_u64(incoming, allocated));
    const bool goes_on = backlog > 0 && now - begun_at < EPISODE;
    begun_at = goes_on ? begun_at : now;
    const bool full_effort = !goes_on && backoff_allows(&backoff, start, now);
    if (is_resting(decision.wanted, now))
        return start;
    uint64_t freed = full_effort ? release_freed_pages(false) : 0;
    uint64_t rss = freed > 0 ? relief_less_deferred(gauge_rss()).total : start;
    bool exhausted;
    const uint64_t time_before = clock_of_thread();
    freed += release_down_to(saturating_sub(start, part), &rss, incoming, decision.by_system,
                             &exhausted);
    backlog = exhausted || part == decision.wanted ? 0 : saturating_sub(rss, goal);

    const uint64_t projected = saturating_add(rss, incoming);
    const uint64_t time = clock_of_thread() - time_before;
    const bool is_fruitless = exhausted && freed < MIB && time > MILLISECOND;
    fruitless.until = is_fruitless ? now + min_u64(time * REST_PER_SURVEY, LONGEST_REST) : 0;
    fruitless.wanted = saturating_sub(decision.wanted, incoming);
    fruitless.holds = is_fruitless ? source_holds() : 0;
    fruitless.counts_paid_at = 0;
    if (!exhausted || projected <= policy_threshold(&view->bounds))
        backoff = (struct backoff){0};
    else if (full_effort)
        backoff_extend(&backoff, projected, now);
    if (full_effort || (freed > 0 && !goes_on) || (goes_on && exhausted))
        relief_report(decision.by_system ? PURGEABLE_PRESSURE_SYSTEM : PURGEABLE_PRESSURE_THRESHOLD,
                      freed, exhausted ? saturating_sub(rss, goal) : 0);
    if (freed > 0 && view->bounds.origin >= ORIGIN_CGROUP)
        gauge_expire();
    return rss;
}

bool relief_work_off_backlog(const struct view *view)
{
    uint64_t rss = relief_less_deferred(view->readings.rss).total;
    const uint64_t target = min_u64(view->bounds.own.target, view->bounds.system.target);
    backlog = min_u64(backlog, saturating_sub(rss, target));
    bool exhausted;
    const uint64_t freed = release_down_to(rss - min_u64(backlog, release_slice()), &rss, 0,
                                           view->bounds.origin >= ORIGIN_CGROUP, &exhausted);
    backlog = exhausted ? 0 : saturating_sub(backlog, freed);
    return freed > 0;
}

void relief_not_needed(void)
{
    backoff = (struct backoff){0};
    fruitless.until = 0;
    objects_note_relief();
}

bool relief_has_backlog(void)
{
    return backlog > 0;
}

bool relief_is_backing_off(void)
{
    return backoff.delay > 0;
}

void relief_start_afresh(void)
{
    backoff = (struct backoff){0};
    backlog = fruitless.until = 0;
}
