#include "reclaim/reclaim.h"

#include <errno.h>

#include "base/counters.h"
#include "heap/heap.h"
#include "heap/meta.h"
#include "heap/span.h"
#include "os/latch.h"
#include "reclaim/callbacks.h"
#include "reclaim/lock.h"
#include "reclaim/look.h"
#include "reclaim/objects.h"
#include "reclaim/release.h"
#include "reclaim/relief.h"
#include "reclaim/source.h"
#include "reclaim/stamp.h"
#include "reclaim/thread.h"

/* While nobody else wants the lock, a request does this many for each survey. */
#define SLICES_A_SURVEY 3
/* The background thread breaks a long offer off this often, to look at memory. */
#define OFFER_SLICE (20 * MILLISECOND)
#define EXPIRY_SLICE (MILLISECOND / 2)
/* The longest sleep while the heap keeps much and RSS has moved in the last second. */
#define FOLLOWING_SLEEP (10 * MILLISECOND)
/* A request waits so long for readers. */
#define REQUEST_PATIENCE (250 * MILLISECOND)

bool reclaim_after_failure(size_t bytes, unsigned attempt, bool inside_malloc)
{
    /* No amount of discarding makes room for more than the address space. */
    if (attempt > 1 || bytes > SPAN_MAX)
        return false;
    int saved;
    if (!inside_malloc)
        saved = reclaim_lock();
    else if (!reclaim_lock_from_malloc(&saved))
        return false;
    const uint64_t limit = gauge_read(stamp_advance(), 0)->readings.system.limit;
    const size_t freed = release_for_refusal(max_u64(bytes, 1), limit, attempt > 0);
    relief_report(PURGEABLE_PRESSURE_FAILURE, freed, saturating_sub(bytes, freed));
    reclaim_unlock(saved);
    if (inside_malloc)
        threads_wake_messenger();
    else
        callbacks_complete();
    return true;
}

/* Between two holds of the lock. Returns whether others were waiting for it. */
static bool make_way(void)
{
    const uint64_t handover = reclaim_lock_handover();
    if (handover > 0)
        nap(handover);
    return handover > 0;
}

/* Others may be adding memory all the while, so even UNLIMITED is only what there is now. */
static size_t release_in_slices(uint64_t wanted, int saved)
{
    const bool everything = wanted == UNLIMITED;
    const uint64_t goal = everything ? saturating_mul(release_survey(AIM_MEMORY) + MIB, 2) : wanted;
    size_t freed = 0;
    for (unsigned slices = 1; freed < goal;) {
        const uint64_t part = min_u64(everything ? goal : goal - freed, slices * release_slice());
        const size_t released =
            everything ? release_anything(part) : release_least_valuable(part, AIM_MEMORY);
        freed += released;
        if (released < part)
            break;
        reclaim_unlock(saved);
        slices = make_way() || everything ? 1 : SLICES_A_SURVEY;
        (void)reclaim_lock();
    }
    return freed;
}

size_t reclaim_now(size_t bytes)
{
    if (bytes == 0)
        return 0;
    const int saved = reclaim_lock();
    size_t freed = bytes == UNLIMITED ? release_freed_pages(true) : release_some_freed_pages(bytes);
    if (freed < bytes)
        freed += release_in_slices(bytes == UNLIMITED ? bytes : bytes - freed, saved);
    counter_add(COUNTER_RECLAIMS_REQUEST, 1);
    reclaim_unlock(saved);
    return freed;
}

void reclaim_after_delivery(void)
{
    if (callbacks_are_done())
        reclaim_wait_for_deferred(REQUEST_PATIENCE);
    const int saved = reclaim_lock();
    (void)span_purge();
    look_collect_objects();
    reclaim_unlock(saved);
}

static size_t offer(struct offer_terms terms)
{
    size_t offered = 0;
    for (size_t i = 0; source_at(i); i++)
        offered += source_at(i)->offer(&terms);
    return offered;
}

size_t reclaim_offer_all(void)
{
    const int saved = errno;
    (void)release_freed_spans();
    heap_offer();
    const size_t offered = offer((struct offer_terms){true, stamp_advance(), 0, NEVER});
    errno = saved;
    return offered;
}

/* Returns whether there is more. */
static bool expire_a_slice(void)
{
    struct expiry_terms terms = {UNLIMITED, clock_now() + EXPIRY_SLICE, false};
    const int saved = reclaim_lock();
    (void)release_expired(&terms);
    reclaim_unlock(saved);
    threads_wake_messenger();
    return terms.is_unfinished;
}

/* The work that time alone calls for. Returns the longest sleep that keeps it on schedule. */
static uint64_t tend(uint64_t now, bool urgent)
{
    static uint64_t last_offer, last_offer_all, last_tidy;
    const uint64_t offer_after = setting_duration(SETTING_OFFER_AFTER);
    const uint64_t soonest = min_u64(offer_after, setting_duration(SETTING_HEAP_IDLE));
    const uint64_t period = heap_tending_period();

    /* If the pool is running dry faster than it can be watched, only the kernel can keep up. */
    if (urgent && offer_after != NEVER && now - last_offer_all >= 250 * MILLISECOND) {
        last_offer_all = now;
        (void)reclaim_offer_all();
    }
    if (now - last_offer >= period - period / 8) {
        const uint64_t deadline = clock_now() + OFFER_SLICE;
        while (expire_a_slice() && clock_now() < deadline)
            (void)make_way();
        (void)offer((struct offer_terms){false, now, period, deadline});
        heap_decay();
        if (clock_now() >= deadline)
            return 0;
        last_offer = now;
    }
    if (now - last_tidy >= max_u64(soonest, period)) {
        last_tidy = now;
        (void)release_freed_spans();
        meta_purge();
    }
    return period;
}

/* The background thread's look. Updates `sleep`, the one before it, to the one after, and
 * sets whether it should come back at once for the next slice. */
static struct decision look_and_plan(uint64_t now, uint64_t *sleep, bool *hurries)
{
    const struct view *const view = look_read(now, 0);
    const struct resident rss = view->readings.rss;
    const uint64_t released_at = release_last_time();
    const struct decision decision = look_and_relieve(view, 0, now);
    *hurries = decision.wanted > 0 ? release_last_time() != released_at
                                   : relief_has_backlog() && relief_work_off_backlog(view);
    *hurries &= relief_has_backlog();
    const bool keeps_much = heap_follow(rss.total - rss.file);
    /* While backing off, growth is no reason to hurry: there is nothing to give. */
    const bool moving = (view->last_movement == now && !relief_is_backing_off()) ||
                        release_last_time() >= now || look_is_vigilant(now);
    *sleep = policy_sleep(&view->bounds, rss.total, *sleep, moving);
    if (keeps_much && now - view->last_movement < SECOND)
        *sleep = min_u64(*sleep, FOLLOWING_SLEEP);
    return decision;
}

uint64_t reclaim_poll(void)
{
    static uint64_t sleep;
    const int saved = reclaim_lock();
    const uint64_t now = stamp_advance();
    bool hurries = false;
    const bool still = !look_found_excess() && !relief_has_backlog() && !objects_await_verdict() &&
                       !look_is_vigilant(now) && sleep >= POLICY_QUIET_SLEEP && gauge_is_still(now);
    const bool urgent = !still && look_and_plan(now, &sleep, &hurries).urgent;
    reclaim_unlock(saved);

    threads_wake_messenger();
    const uint64_t longest = min_u64(tend(now, urgent), setting_duration(SETTING_INTERVAL));
    return hurries ? reclaim_lock_handover() : min_u64(sleep, longest);
}

/*
 * An event does not say how much is needed. A request gets a quarter, and can be repeated. A stall
 * gets an offer, so that the kernel, which knows, takes what it needs.
 */
void reclaim_on_event(bool asked)
{
    const struct census census = asked ? source_census() : (struct census){0};
    const uint64_t purgeable = census.unlocked_bytes + census.offered_bytes;
    if (!asked && setting_is_on(SETTING_OFFER_AFTER))
        (void)reclaim_offer_all();

    const int saved = reclaim_lock();
    size_t freed = 0;
    if (asked || !setting_is_on(SETTING_OFFER_AFTER))
        freed = release_freed_pages(asked);
    if (asked)
        freed += release_in_slices(max_u64(purgeable / 4, MIB), saved);
    relief_report(PURGEABLE_PRESSURE_EVENT, freed, 0);
    gauge_expire();
    reclaim_unlock(saved);
}

struct view reclaim_view(void)
{
    const int saved = reclaim_lock();
    const struct view view = *gauge_read(stamp_advance(), 0);
    reclaim_unlock(saved);
    return view;
}

bool reclaim_pressure_file(char *path, size_t size)
{
    const int saved = reclaim_lock();
    const bool found = gauge_pressure_file(path, size);
    reclaim_unlock(saved);
    return found;
}

void reclaim_settings_changed(void)
{
    const int saved = reclaim_lock();
    gauge_expire();
    relief_start_afresh();
    look_cancel_credit();
    reclaim_unlock(saved);
}

void reclaim_fork(enum fork_phase phase)
{
    if (phase == FORK_CHILD) {
        gauge_expire();
        relief_start_afresh();
        objects_add_pending(-objects_pending());
    }
    reclaim_lock_fork(phase);
}
