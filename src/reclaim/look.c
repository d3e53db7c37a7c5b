#include "reclaim/look.h"

#include "base/parse.h"
#include "heap/span.h"
#include "reclaim/lock.h"
#include "reclaim/objects.h"
#include "reclaim/release.h"
#include "reclaim/relief.h"
#include "reclaim/source.h"

#define VIGIL (100 * MILLISECOND)
/* RSS may pass the threshold by so much before an allocation waits for other threads. */
#define LEAST_TOLERANCE (2 * MIB)
#define TOLERATED_SHARE 64

static _Alignas(64) _Atomic int64_t credit;
static _Atomic uint64_t last_look;
static _Atomic uint64_t tolerance;
static atomic_bool is_overdrawn;

/* Under the reclaim lock. */
static _Alignas(64) uint64_t granted; /* What the credit started as. */
static uint64_t spent_during_look;    /* By other threads, out of the credit before that. */
static uint64_t vigil_until;
static bool wanting;

void look_collect_objects(void)
{
    if (objects_verdict_is_due())
        objects_judge(release_freed_pages(true));
}

const struct view *look_read(uint64_t now, uint64_t incoming)
{
    look_collect_objects();
    const struct view *const view = gauge_read(now, incoming);
    if (source_pending() == 0 ||
        saturating_add(view->readings.rss.total, incoming) <= policy_threshold(&view->bounds))
        return view;
    (void)source_settle();
    (void)span_purge();
    return gauge_read(now, incoming);
}

/* Returns how much may be mapped before the next look. */
static uint64_t keep_address_limit(const struct view *view, uint64_t incoming)
{
    uint64_t room = UNLIMITED;
    const size_t freed = setting_is_on(SETTING_SYSTEM_PRESSURE)
                             ? release_for_address_limit(&view->readings.rss, incoming, &room)
                             : 0;
    if (freed > 0)
        relief_report(PURGEABLE_PRESSURE_SYSTEM, freed, 0);
    return max_u64(room / 16, POLICY_TRICKLE);
}

struct decision look_and_relieve(const struct view *view, uint64_t incoming, uint64_t now)
{
    const struct resident resident = relief_less_deferred(view->readings.rss);
    const struct decision decision = policy_decide(&view->bounds, resident, incoming);
    const int64_t left = atomic_load(&credit);
    const uint64_t allocated = (uint64_t)((int64_t)granted - left) + spent_during_look;
    uint64_t rss = resident.total;
    wanting = decision.wanted > 0;
    if (wanting)
        rss = relieve(view, decision, incoming, allocated, now);
    else
        relief_not_needed();
    const uint64_t projected = saturating_add(rss, incoming);
    const uint64_t threshold = policy_threshold(&view->bounds);
    atomic_store(&tolerance,
                 max_u64(LEAST_TOLERANCE, min_u64(threshold, QUANTITY_MAX) / TOLERATED_SHARE));
    atomic_store(&is_overdrawn, saturating_sub(projected + relief_deferred(), threshold) >
                                    atomic_load(&tolerance));
    granted = min_u64(policy_credit(&view->bounds, projected), keep_address_limit(view, incoming));
    spent_during_look = (uint64_t)(left - atomic_exchange(&credit, (int64_t)granted));
    atomic_store(&last_look, now);
    reclaim_lock_note_look();
    return decision;
}

bool look_spend(size_t bytes)
{
    const int64_t amount = (int64_t)min_u64(bytes, GIB);
    return atomic_fetch_sub(&credit, amount) >= amount;
}

bool look_can_wait(void)
{
    return atomic_load(&credit) > -(int64_t)atomic_load(&tolerance);
}

uint64_t look_last_time(void)
{
    return atomic_load(&last_look);
}

uint64_t look_overdraft(void)
{
    return atomic_load(&is_overdrawn) ? atomic_load(&tolerance) : 0;
}

bool look_found_excess(void)
{
    return wanting;
}

void look_cancel_credit(void)
{
    granted = 0;
    atomic_store(&credit, 0);
    atomic_store(&tolerance, 0);
}

void look_start_vigil(uint64_t now)
{
    vigil_until = now + VIGIL;
}

bool look_is_vigilant(uint64_t now)
{
    return now < vigil_until;
}
