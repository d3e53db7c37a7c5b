#include "reclaim/reclaim.h"

#include <errno.h>
#include <inttypes.h>

#include "base/counters.h"
#include "base/log.h"
#include "heap/heap.h"
#include "heap/meta.h"
#include "heap/span.h"
#include "os/clock.h"
#include "os/latch.h"
#include "reclaim/callbacks.h"
#include "reclaim/objects.h"
#include "reclaim/release.h"
#include "reclaim/source.h"
#include "reclaim/stamp.h"
#include "reclaim/thread.h"
#include "reclaim/watcher.h"

/* Regions count at their full size, so sparse ones free less RSS than they claim. */
#define RSS_ROUNDS 32
/* The background thread breaks a long offer off this often, to look at memory. */
#define OFFER_SLICE (20 * MILLISECOND)

/* After a block that may or may not be touched, memory counts as moving for this long. */
#define VIGIL (100 * MILLISECOND)
/* The longest sleep while the heap keeps much and RSS has moved in the last second. */
#define FOLLOWING_SLEEP (10 * MILLISECOND)

/* An allocation waits so long for memory that readers or callbacks keep over the threshold. */
#define BACKPRESSURE (10 * MILLISECOND)
#define LEAST_OVERDRAFT (2 * MIB)
/* While one thread reclaims, the others may go this far past their credit before they wait. */
#define OVERSPEND MIB
/* A larger request always has a look of its own. */
#define SHARED_REQUEST (256 * KIB)
/* A request waits so long for readers. */
#define REQUEST_PATIENCE (250 * MILLISECOND)
/* Slices count as one reclaim, with one purge of the heap, for this long. */
#define EPISODE (20 * MILLISECOND)
#define REST_PER_SURVEY 100
/* Between two slices, a thread that wants the lock gets about this long to take it. */
#define HANDOVER (100 * MICROSECOND)

/* Bytes that may still be allocated before somebody has to look at memory. */
static _Alignas(64) _Atomic int64_t credit;
static _Atomic uint64_t last_look;
static _Atomic uint64_t
    overdraft;                 /* If not 0: so much deferred memory is too much, as RSS stands. */
static atomic_uint contenders; /* For the lock. */
static _Atomic uint32_t looks; /* Changes under the lock, and is waited on outside it. */

/* The reclaim lock, and what it guards besides the gauge. */
static _Alignas(64) pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct backoff backoff;
static struct {
    uint64_t until, rss;
} fruitless; /* A long survey has found too little, and is not repeated unless RSS grows. */
static uint64_t vigil_until;
static bool wanting;     /* The last look found RSS over a threshold. */
static uint64_t granted; /* The credit that it gave. */
static uint64_t backlog; /* What the thread is still to free, to reach the target. */

static bool try_enter(int *saved)
{
    *saved = errno;
    library_depth++;
    const bool entered = pthread_mutex_trylock(&lock) == 0;
    library_depth -= !entered;
    return entered;
}

static int enter(void)
{
    int saved;
    if (!try_enter(&saved)) {
        library_depth++;
        atomic_fetch_add(&contenders, 1);
        pthread_mutex_lock(&lock);
        atomic_fetch_sub(&contenders, 1);
    }
    return saved;
}

/*
 * Inside malloc the caller may hold a lock that one of the program's fork handlers wants, while
 * the forking thread holds ours. Giving up after a while breaks that cycle.
 */
static bool enter_from_malloc(int *saved)
{
    *saved = errno;
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    const struct timespec deadline =
        clock_timespec((uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec + 250 * MILLISECOND);
    library_depth++;
    atomic_fetch_add(&contenders, 1);
    const bool entered = pthread_mutex_timedlock(&lock, &deadline) == 0;
    atomic_fetch_sub(&contenders, 1);
    library_depth -= !entered;
    return entered;
}

static void leave(int saved)
{
    pthread_mutex_unlock(&lock);
    library_depth--;
    errno = saved;
}

static void report(purgeable_pressure cause, uint64_t freed, uint64_t shortfall)
{
    static const char *const causes[] = {"threshold", "system", "event", "failure"};
    counter_add((enum counter)(COUNTER_RECLAIMS_THRESHOLD + cause), 1);
    callbacks_note_pressure(cause, shortfall);
    log_line(freed > 0 ? LOG_INFO : LOG_DEBUG,
             "reclaim (%s): freed %" PRIu64 " KiB, short of %" PRIu64 " KiB", causes[cause],
             freed / KIB, shortfall / KIB);
}

/* What has been given up, and waits for readers or callbacks. */
static uint64_t deferred_bytes(void)
{
    return objects_pending() + source_pending();
}

/* RSS as it will be once that has gone. */
static struct resident less_deferred(struct resident rss)
{
    rss.total = max_u64(saturating_sub(rss.total, deferred_bytes()), rss.file);
    return rss;
}

/* One release, which objects have a part in as far as that helps. Sets whether more is to be had.
 */
static size_t release_round(uint64_t wanted, uint64_t rss, uint64_t incoming, bool by_system,
                            bool *exhausted)
{
    uint64_t allowed;
    size_t released;
    if (objects_are_futile(rss, by_system, &allowed)) {
        released = release_least_valuable(wanted, AIM_MEMORY_BUT_OBJECTS);
        if (released < wanted && allowed > 0)
            released += release_least_valuable(min_u64(wanted - released, allowed), AIM_MEMORY);
    } else {
        wanted = objects_ration(wanted, rss, incoming);
        released = release_least_valuable(wanted, AIM_MEMORY);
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
        *rss = less_deferred(gauge_rss()).total;
    }
    return freed;
}

/*
 * The part of a decision that is carried out under one hold of the lock: a slice, and what has been
 * allocated over the threshold since the last look. The thread does the rest, if there is one.
 */
static uint64_t part_for_now(const struct view *view, struct decision decision, uint64_t projected,
                             uint64_t incoming)
{
    if (!threads_are_watching() || decision.urgent)
        return decision.wanted;
    const uint64_t over = saturating_sub(projected, policy_threshold(&view->bounds));
    const uint64_t spent = (uint64_t)((int64_t)granted - atomic_load(&credit));
    return min_u64(decision.wanted,
                   saturating_add(min_u64(over, max_u64(incoming, spent)), release_slice()));
}

/* Brings RSS down by what the decision wants, or starts to. Returns the RSS that it reached. */
static uint64_t relieve(const struct view *view, struct decision decision, uint64_t incoming,
                        uint64_t now)
{
    static uint64_t begun_at;
    const uint64_t start = less_deferred(view->readings.rss).total;
    const uint64_t goal = saturating_sub(start, decision.wanted);
    const uint64_t part = part_for_now(view, decision, saturating_add(start, incoming), incoming);
    const bool goes_on = backlog > 0 && now - begun_at < EPISODE;
    begun_at = goes_on ? begun_at : now;
    const bool full_effort = !goes_on && backoff_allows(&backoff, start, now);
    if (now < fruitless.until && saturating_add(start, incoming) <= fruitless.rss + MIB)
        return start;
    uint64_t freed = full_effort ? release_freed_pages(false) : 0;
    uint64_t rss = freed > 0 ? less_deferred(gauge_rss()).total : start;
    bool exhausted;
    const uint64_t time_before = clock_of_thread();
    freed += release_down_to(saturating_sub(start, part), &rss, incoming, decision.by_system,
                             &exhausted);
    backlog = exhausted || part == decision.wanted ? 0 : saturating_sub(rss, goal);

    const uint64_t projected = saturating_add(rss, incoming);
    const uint64_t time = clock_of_thread() - time_before;
    fruitless.until =
        exhausted && time > MILLISECOND ? now + min_u64(time * REST_PER_SURVEY, 10 * SECOND) : 0;
    fruitless.rss = projected;
    if (!exhausted || projected <= policy_threshold(&view->bounds))
        backoff = (struct backoff){0};
    else if (full_effort)
        backoff_extend(&backoff, projected, now);
    if (full_effort || (freed > 0 && !goes_on) || (goes_on && exhausted))
        report(decision.by_system ? PURGEABLE_PRESSURE_SYSTEM : PURGEABLE_PRESSURE_THRESHOLD, freed,
               exhausted ? saturating_sub(rss, goal) : 0);
    if (freed > 0 && view->bounds.origin >= ORIGIN_CGROUP)
        gauge_expire();
    return rss;
}

/* Under the threshold, but not yet at the target. Returns whether it got on. */
static bool work_off_backlog(const struct view *view)
{
    uint64_t rss = less_deferred(view->readings.rss).total;
    const uint64_t target = min_u64(view->bounds.own.target, view->bounds.system.target);
    backlog = min_u64(backlog, saturating_sub(rss, target));
    bool exhausted;
    const uint64_t freed = release_down_to(rss - min_u64(backlog, release_slice()), &rss, 0,
                                           view->bounds.origin >= ORIGIN_CGROUP, &exhausted);
    backlog = exhausted ? 0 : saturating_sub(backlog, freed);
    return freed > 0;
}

/* Destructors free into the program's heap, which may sit on the pages until it is asked. */
static void collect_objects(void)
{
    if (objects_verdict_is_due())
        objects_judge(release_freed_pages(true));
}

static const struct view *read_view(uint64_t now, uint64_t incoming)
{
    collect_objects();
    const struct view *const view = gauge_read(now, incoming);
    if (source_pending() == 0 ||
        saturating_add(view->readings.rss.total, incoming) <= policy_threshold(&view->bounds))
        return view;
    source_settle();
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
        report(PURGEABLE_PRESSURE_SYSTEM, freed, 0);
    return max_u64(room / 16, POLICY_TRICKLE);
}

static struct decision look(const struct view *view, uint64_t incoming, uint64_t now)
{
    const struct resident resident = less_deferred(view->readings.rss);
    const struct decision decision = policy_decide(&view->bounds, resident, incoming);
    uint64_t rss = resident.total;
    wanting = decision.wanted > 0;
    if (wanting) {
        rss = relieve(view, decision, incoming, now);
    } else {
        backoff = (struct backoff){0};
        objects_note_relief();
    }
    const uint64_t projected = saturating_add(rss, incoming);
    const uint64_t threshold = policy_threshold(&view->bounds);
    const uint64_t tolerated = max_u64(LEAST_OVERDRAFT, threshold / 64);
    atomic_store(&overdraft, saturating_sub(projected + deferred_bytes(), threshold) > tolerated
                                 ? tolerated
                                 : 0);
    granted = min_u64(policy_credit(&view->bounds, projected), keep_address_limit(view, incoming));
    atomic_store(&credit, (int64_t)granted);
    atomic_store(&last_look, now);
    atomic_fetch_add(&looks, 1);
    if (atomic_load(&contenders) > 0)
        futex_wake_all(&looks);
    return decision;
}

static bool spend(size_t bytes)
{
    const int64_t amount = (int64_t)min_u64(bytes, GIB);
    return atomic_fetch_sub(&credit, amount) >= amount;
}

/* Another thread may have looked while this one waited for the lock. */
static void look_before_allocating(size_t bytes, size_t incoming, bool overdue)
{
    if (!overdue && spend(bytes))
        return;
    const uint64_t now = stamp_advance();
    const struct view *const view = read_view(now, incoming);
    /* More than there is can only be a reservation. */
    (void)look(view, incoming <= view->readings.system.limit ? incoming : 0, now);
}

/* Under no lock: waits until no more than `tolerated` is deferred, if waiting can help. */
static void wait_for_deferred(uint64_t tolerated, uint64_t patience)
{
    const int saved = errno;
    const uint64_t deadline = clock_now() + patience;
    threads_wake_messenger();
    for (unsigned attempt = 0; deferred_bytes() > tolerated && clock_now() < deadline; attempt++) {
        if (!callbacks_are_done() && (!threads_have_messenger() || threads_is_messenger()))
            break;
        if (attempt > 0)
            nap(min_u64(attempt * 20 * MICROSECOND, MILLISECOND));
        source_settle();
    }
    errno = saved;
}

/* Lets go of the lock, and wakes the threads for the work that the look has left them. */
static void leave_and_hand_over(int saved, bool had_backlog)
{
    const bool wakes_watcher = backlog > 0 && !had_backlog;
    leave(saved);
    if (wakes_watcher)
        watcher_wake();
    threads_wake_messenger();
    errno = saved;
}

/*
 * Fails if another thread's look is to serve for this one too. Queueing for a look of its own could
 * take a thread many turns on a crowded processor.
 */
static bool enter_or_share(size_t bytes, int *saved)
{
    for (uint32_t seen = atomic_load(&looks); !try_enter(saved);) {
        if (atomic_load(&credit) > -(int64_t)OVERSPEND)
            return false;
        atomic_fetch_add(&contenders, 1);
        futex_wait_for(&looks, seen, MILLISECOND);
        atomic_fetch_sub(&contenders, 1);
        /* A look starts a new credit. */
        if (seen != atomic_load(&looks) && spend(bytes))
            return false;
        seen = atomic_load(&looks);
    }
    return true;
}

void reclaim_admit_quietly(size_t bytes, size_t incoming)
{
    const uint64_t now = stamp_advance();
    threads_retry(now);
    /* With no thread, nobody else notices memory that grows behind the library's back. */
    const bool overdue = !threads_are_watching() && now > atomic_load(&last_look) + MILLISECOND;
    if (!overdue && spend(bytes))
        return;
    int saved;
    const bool shares = !overdue && incoming <= SHARED_REQUEST && threads_are_watching();
    if (!shares)
        saved = enter();
    if (!shares || enter_or_share(bytes, &saved)) {
        const bool had_backlog = backlog > 0;
        look_before_allocating(bytes, incoming, overdue);
        leave_and_hand_over(saved, had_backlog);
    }
    if (atomic_load(&overdraft) > 0)
        wait_for_deferred(atomic_load(&overdraft), BACKPRESSURE);
}

void reclaim_admit(size_t bytes)
{
    reclaim_admit_quietly(bytes, bytes);
    callbacks_deliver();
}

void reclaim_admit_resident(size_t bytes)
{
    reclaim_admit_quietly(bytes, 0);
    callbacks_deliver();
}

void reclaim_admit_object(size_t bytes)
{
    objects_note_added(bytes);
    reclaim_admit_quietly(bytes, 0);
}

void reclaim_admit_heap(size_t bytes)
{
    int saved;
    threads_ensure();
    if (spend(bytes) || !enter_from_malloc(&saved))
        return;
    const bool had_backlog = backlog > 0;
    struct forecast forecast = {0};
    if (!spend(bytes)) {
        const uint64_t now = stamp_advance();
        const struct view *const view = read_view(now, bytes);
        forecast = policy_forecast(&view->bounds, &view->readings, bytes, threads_are_watching());
        (void)look(view, forecast.incoming, now);
        if (forecast.watch)
            vigil_until = now + VIGIL;
    }
    leave_and_hand_over(saved, had_backlog);
    threads_retry(stamp_coarse());
    if (forecast.watch)
        watcher_wake();
    if (forecast.offer && setting_is_on(SETTING_OFFER_AFTER)) {
        library_depth++;
        (void)reclaim_offer_all();
        library_depth--;
    }
}

bool reclaim_after_failure(size_t bytes, unsigned attempt, bool inside_malloc)
{
    /* No amount of discarding makes room for more than the address space. */
    if (attempt > 1 || bytes > SPAN_MAX)
        return false;
    int saved;
    if (!inside_malloc)
        saved = enter();
    else if (!enter_from_malloc(&saved))
        return false;
    const uint64_t limit = gauge_read(stamp_advance(), 0)->readings.system.limit;
    const size_t freed = release_for_refusal(max_u64(bytes, 1), limit, attempt > 0);
    report(PURGEABLE_PRESSURE_FAILURE, freed, saturating_sub(bytes, freed));
    leave(saved);
    if (inside_malloc)
        threads_wake_messenger();
    else
        callbacks_complete();
    return true;
}

static void make_way(int saved)
{
    leave(saved);
    if (atomic_load(&contenders) > 0)
        nap(HANDOVER);
    (void)enter();
}

/* Others may be adding memory all the while, so even UNLIMITED is only what there is now. */
static size_t release_in_slices(uint64_t wanted, int saved)
{
    const bool everything = wanted == UNLIMITED;
    const uint64_t goal = everything ? saturating_mul(release_survey(AIM_MEMORY) + MIB, 2) : wanted;
    size_t freed = 0;
    while (freed < goal) {
        const uint64_t part = min_u64(everything ? goal : goal - freed, release_slice());
        const size_t released =
            everything ? release_anything(part) : release_least_valuable(part, AIM_MEMORY);
        freed += released;
        if (released < part)
            break;
        make_way(saved);
    }
    return freed;
}

size_t reclaim_now(size_t bytes)
{
    if (bytes == 0)
        return 0;
    const int saved = enter();
    size_t freed = release_freed_pages(true);
    if (freed < bytes)
        freed += release_in_slices(bytes == UNLIMITED ? bytes : bytes - freed, saved);
    counter_add(COUNTER_RECLAIMS_REQUEST, 1);
    leave(saved);
    return freed;
}

void reclaim_after_delivery(void)
{
    if (callbacks_are_done())
        wait_for_deferred(0, REQUEST_PATIENCE);
    const int saved = enter();
    (void)span_purge();
    collect_objects();
    leave(saved);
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
    (void)span_purge();
    heap_offer();
    const size_t offered = offer((struct offer_terms){true, stamp_advance(), 0, NEVER});
    errno = saved;
    return offered;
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
        (void)offer((struct offer_terms){false, now, period, deadline});
        heap_decay();
        if (clock_now() >= deadline)
            return 0;
        last_offer = now;
    }
    if (now - last_tidy >= max_u64(soonest, period)) {
        last_tidy = now;
        (void)span_purge();
        meta_purge();
    }
    return period;
}

/* The background thread's look. Updates `sleep`, the one before it, to the one after, and
 * sets whether it should come back at once for the next slice. */
static struct decision look_and_plan(uint64_t now, uint64_t *sleep, bool *hurries)
{
    const struct view *const view = read_view(now, 0);
    const struct resident rss = view->readings.rss;
    const uint64_t released_at = release_last_time();
    const struct decision decision = look(view, 0, now);
    *hurries = decision.wanted > 0 ? release_last_time() != released_at
                                   : backlog > 0 && work_off_backlog(view);
    *hurries &= backlog > 0;
    const bool keeps_much = heap_follow(rss.total - rss.file);
    /* While backing off, growth is no reason to hurry: there is nothing to give. */
    const bool moving = (view->last_movement == now && backoff.delay == 0) ||
                        release_last_time() >= now || now < vigil_until;
    *sleep = policy_sleep(&view->bounds, rss.total, *sleep, moving);
    if (keeps_much && now - view->last_movement < SECOND)
        *sleep = min_u64(*sleep, FOLLOWING_SLEEP);
    return decision;
}

uint64_t reclaim_poll(void)
{
    static uint64_t sleep;
    const int saved = enter();
    const uint64_t now = stamp_advance();
    bool hurries = false;
    const bool still = !wanting && backlog == 0 && !objects_await_verdict() && now >= vigil_until &&
                       sleep >= POLICY_QUIET_SLEEP && gauge_is_still(now);
    const bool urgent = !still && look_and_plan(now, &sleep, &hurries).urgent;
    leave(saved);

    threads_wake_messenger();
    const uint64_t longest = min_u64(tend(now, urgent), setting_duration(SETTING_INTERVAL));
    return !hurries ? min_u64(sleep, longest) : atomic_load(&contenders) > 0 ? HANDOVER : 0;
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

    const int saved = enter();
    size_t freed = 0;
    if (asked || !setting_is_on(SETTING_OFFER_AFTER))
        freed = release_freed_pages(asked) +
                release_least_valuable(asked ? max_u64(purgeable / 4, MIB) : 0, AIM_MEMORY);
    report(PURGEABLE_PRESSURE_EVENT, freed, 0);
    gauge_expire();
    leave(saved);
}

struct view reclaim_view(void)
{
    const int saved = enter();
    const struct view view = *gauge_read(stamp_advance(), 0);
    leave(saved);
    return view;
}

bool reclaim_pressure_file(char *path, size_t size)
{
    const int saved = enter();
    const bool found = gauge_pressure_file(path, size);
    leave(saved);
    return found;
}

void reclaim_settings_changed(void)
{
    const int saved = enter();
    gauge_expire();
    backoff = (struct backoff){0};
    backlog = 0;
    atomic_store(&credit, 0);
    granted = fruitless.until = 0;
    leave(saved);
}

void reclaim_fork(enum fork_phase phase)
{
    if (phase == FORK_CHILD) {
        gauge_expire();
        backlog = 0;
        objects_add_pending(-objects_pending());
        atomic_store(&contenders, 0);
    }
    mutex_fork(&lock, phase);
}
