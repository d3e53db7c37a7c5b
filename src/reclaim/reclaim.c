#include "reclaim/reclaim.h"

#include <errno.h>
#include <inttypes.h>

#include "base/counters.h"
#include "base/log.h"
#include "heap/heap.h"
#include "heap/meta.h"
#include "heap/span.h"
#include "os/clock.h"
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

/* Bytes that may still be allocated before somebody has to look at memory. */
static _Alignas(64) _Atomic int64_t credit;
static _Atomic uint64_t last_look;

/* The reclaim lock, and what it guards besides the gauge. */
static _Alignas(64) pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct backoff backoff;
static uint64_t vigil_until;
static bool wanting; /* The last look found RSS over a threshold. */

static int enter(void)
{
    const int saved = errno;
    library_depth++;
    pthread_mutex_lock(&lock);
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
    if (pthread_mutex_timedlock(&lock, &deadline) == 0)
        return true;
    library_depth--;
    return false;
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

/* RSS as it will be once callbacks have freed what they have been given to. */
static struct resident less_owed(struct resident rss)
{
    rss.total = max_u64(saturating_sub(rss.total, callbacks_owed()), rss.file);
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

/* Brings RSS down by what the decision wants, and returns the RSS that it reached. */
static uint64_t relieve(const struct view *view, struct decision decision, uint64_t incoming,
                        uint64_t now)
{
    uint64_t rss = less_owed(view->readings.rss).total;
    const uint64_t goal = saturating_sub(rss, decision.wanted);
    const bool full_effort = backoff_allows(&backoff, rss, now);
    uint64_t freed = full_effort ? release_freed_pages(false) : 0;
    bool exhausted = false;
    if (freed > 0)
        rss = less_owed(gauge_rss()).total;
    for (unsigned round = 0; round < RSS_ROUNDS && !exhausted && !objects_are_on_trial(); round++) {
        /* Other threads keep RSS moving, and a small remainder is not worth another survey. */
        if (rss <= goal + (round > 0 ? decision.wanted / 16 : 0))
            break;
        const size_t released =
            release_round(rss - goal, rss, incoming, decision.by_system, &exhausted);
        freed += released;
        if (released == 0)
            break;
        const uint64_t expected = saturating_sub(rss, released);
        if (callbacks_are_waiting())
            callbacks_owe(
                min_u64(saturating_sub(less_owed(gauge_rss()).total, expected), released));
        rss = less_owed(gauge_rss()).total;
    }

    const uint64_t projected = saturating_add(rss, incoming);
    if (!exhausted || projected <= policy_threshold(&view->bounds))
        backoff = (struct backoff){0};
    else if (full_effort)
        backoff_extend(&backoff, projected, now);
    if (full_effort || freed > 0)
        report(decision.by_system ? PURGEABLE_PRESSURE_SYSTEM : PURGEABLE_PRESSURE_THRESHOLD, freed,
               exhausted ? saturating_sub(rss, goal) : 0);
    if (freed > 0 && view->bounds.origin >= ORIGIN_CGROUP)
        gauge_expire();
    return rss;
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
    return gauge_read(now, incoming);
}

/* Returns how much may be mapped before the next look. */
static uint64_t keep_address_limit(uint64_t incoming)
{
    uint64_t room = UNLIMITED;
    const size_t freed =
        setting_is_on(SETTING_SYSTEM_PRESSURE) ? release_for_address_limit(incoming, &room) : 0;
    if (freed > 0)
        report(PURGEABLE_PRESSURE_SYSTEM, freed, 0);
    return max_u64(room / 16, POLICY_TRICKLE);
}

static struct decision look(const struct view *view, uint64_t incoming, uint64_t now)
{
    const struct resident resident = less_owed(view->readings.rss);
    const struct decision decision = policy_decide(&view->bounds, resident, incoming);
    uint64_t rss = resident.total;
    wanting = decision.wanted > 0;
    if (wanting) {
        rss = relieve(view, decision, incoming, now);
    } else {
        backoff = (struct backoff){0};
        objects_note_relief();
    }
    const uint64_t in_memory = policy_credit(&view->bounds, saturating_add(rss, incoming));
    atomic_store(&credit, (int64_t)min_u64(in_memory, keep_address_limit(incoming)));
    atomic_store(&last_look, now);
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

static void admit(size_t bytes, size_t incoming)
{
    const uint64_t now = stamp_advance();
    threads_retry(now);
    /* With no thread, nobody else notices memory that grows behind the library's back. */
    const bool overdue = !threads_are_watching() && now > atomic_load(&last_look) + MILLISECOND;
    if (overdue || !spend(bytes)) {
        const int saved = enter();
        look_before_allocating(bytes, incoming, overdue);
        leave(saved);
    }
    callbacks_deliver();
}

void reclaim_admit(size_t bytes)
{
    admit(bytes, bytes);
}

void reclaim_admit_resident(size_t bytes)
{
    admit(bytes, 0);
}

void reclaim_admit_object(size_t bytes)
{
    objects_note_added(bytes);
    admit(bytes, 0);
}

static bool enter_unless_in_credit(size_t bytes, int *saved)
{
    threads_ensure();
    return !spend(bytes) && enter_from_malloc(saved);
}

static void leave_quietly(int saved)
{
    leave(saved);
    threads_retry(stamp_coarse());
    threads_wake_messenger();
}

void reclaim_admit_quietly(size_t bytes)
{
    int saved;
    if (!enter_unless_in_credit(bytes, &saved))
        return;
    look_before_allocating(bytes, bytes, false);
    leave_quietly(saved);
}

void reclaim_admit_heap(size_t bytes)
{
    int saved;
    if (!enter_unless_in_credit(bytes, &saved))
        return;
    struct forecast forecast = {0};
    if (!spend(bytes)) {
        const uint64_t now = stamp_advance();
        const struct view *const view = read_view(now, bytes);
        forecast = policy_forecast(&view->bounds, &view->readings, bytes, threads_are_watching());
        (void)look(view, forecast.incoming, now);
        if (forecast.watch)
            vigil_until = now + VIGIL;
    }
    leave_quietly(saved);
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
        callbacks_deliver();
    return true;
}

size_t reclaim_now(size_t bytes)
{
    if (bytes == 0)
        return 0;
    const int saved = enter();
    size_t freed = release_freed_pages(true);
    if (freed < bytes)
        freed += release_least_valuable(bytes == UNLIMITED ? bytes : bytes - freed, AIM_MEMORY);
    counter_add(COUNTER_RECLAIMS_REQUEST, 1);
    leave(saved);
    return freed;
}

void reclaim_after_delivery(void)
{
    const int saved = enter();
    collect_objects();
    leave(saved);
}

static size_t offer(uint64_t idle_since, uint64_t deadline)
{
    size_t offered = 0;
    for (size_t i = 0; source_at(i); i++)
        offered += source_at(i)->offer(idle_since, deadline);
    return offered;
}

size_t reclaim_offer_all(void)
{
    const int saved = errno;
    (void)span_purge();
    heap_offer();
    const size_t offered = offer(NEVER, NEVER);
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
        /* A stamp may be one sleep earlier than the use that it stands for. */
        (void)offer(saturating_sub(now, saturating_add(offer_after, period)), deadline);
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

/* The background thread's look. Updates `sleep`, the one before it, to the one after. */
static struct decision look_and_plan(uint64_t now, uint64_t *sleep)
{
    const struct view *const view = read_view(now, 0);
    const struct resident rss = view->readings.rss;
    const struct decision decision = look(view, 0, now);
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
    const bool still = !wanting && !objects_await_verdict() && now >= vigil_until &&
                       sleep >= POLICY_QUIET_SLEEP && gauge_is_still(now);
    const bool urgent = !still && look_and_plan(now, &sleep).urgent;
    leave(saved);

    threads_wake_messenger();
    return min_u64(min_u64(sleep, tend(now, urgent)), setting_duration(SETTING_INTERVAL));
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
    atomic_store(&credit, 0);
    leave(saved);
}

void reclaim_fork(enum fork_phase phase)
{
    if (phase == FORK_CHILD)
        gauge_expire();
    mutex_fork(&lock, phase);
}
