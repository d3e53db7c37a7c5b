/* The allocating threads' way into the reclaimer. */
#include <errno.h>

#include "os/latch.h"
#include "reclaim/callbacks.h"
#include "reclaim/lock.h"
#include "reclaim/look.h"
#include "reclaim/objects.h"
#include "reclaim/reclaim.h"
#include "reclaim/relief.h"
#include "reclaim/source.h"
#include "reclaim/stamp.h"
#include "reclaim/thread.h"
#include "reclaim/watcher.h"

/* An allocation waits so long for memory that readers or callbacks keep over the threshold. */
#define BACKPRESSURE (10 * MILLISECOND)
#define MOST_DOUBLINGS 8
/* A larger request always has a look of its own. */
#define SHARED_REQUEST (64 * KIB)

/* Another thread may have looked while this one waited for the lock. */
static void look_before_allocating(size_t bytes, size_t incoming, bool overdue)
{
    if (!overdue && look_spend(bytes))
        return;
    const uint64_t now = stamp_advance();
    const struct view *const view = look_read(now, incoming);
    /* More than there is can only be a reservation. */
    (void)look_and_relieve(view, incoming <= view->readings.system.limit ? incoming : 0, now);
}

/*
 * Ends once no more than `tolerated` is deferred, or `owed` has settled, or waiting cannot help.
 * Returns what was in the way when it last looked.
 */
static enum hindrance wait_for_deferred(uint64_t tolerated, uint64_t patience, uint64_t owed)
{
    const int saved = errno;
    const uint64_t deadline = clock_now() + patience;
    const uint64_t settled = source_settled();
    enum hindrance hindrance = HINDRANCE_NONE;
    threads_wake_messenger();
    for (unsigned attempt = 0; relief_deferred() > tolerated && clock_now() < deadline; attempt++) {
        if (source_settled() - settled >= owed && objects_pending() <= tolerated)
            break;
        if (!callbacks_are_done() && (!threads_have_messenger() || threads_is_messenger()))
            break;
        if (attempt > 0)
            nap(min_u64(attempt * 20 * MICROSECOND, MILLISECOND));
        hindrance = source_settle();
    }
    errno = saved;
    return hindrance;
}

/* Busy writers defer more all the time, which is not the request's concern. */
void reclaim_wait_for_deferred(uint64_t patience)
{
    (void)wait_for_deferred(0, patience, source_pending());
}

/*
 * A fixed wait would only slow the growth while a thread is held up inside a get or a put, so it
 * doubles as that goes on. A callback may be waiting for the caller itself, and gets no more.
 */
static void wait_while_overdrawn(uint64_t tolerated, uint64_t waiting_since)
{
    const uint64_t doublings = saturating_sub(relief_deferred() / tolerated, 1);
    const uint64_t end = waiting_since + (BACKPRESSURE << min_u64(doublings, MOST_DOUBLINGS));
    for (bool goes_on = true; goes_on && relief_deferred() > tolerated && clock_now() < end;) {
        const enum hindrance hindrance = wait_for_deferred(tolerated, BACKPRESSURE, UNLIMITED);
        goes_on = hindrance == HINDRANCE_THREAD ||
                  (hindrance == HINDRANCE_NONE && callbacks_are_done() && objects_pending() == 0);
    }
}

/* Lets go of the lock, and wakes the threads for the work that the look has left them. */
static void leave_and_hand_over(int saved, bool had_backlog)
{
    const bool wakes_watcher = relief_has_backlog() && !had_backlog;
    reclaim_unlock(saved);
    if (wakes_watcher)
        watcher_wake();
    threads_wake_messenger();
    errno = saved;
}

/* Fails if a small request is left to another thread's look. */
static bool lock_for(size_t bytes, bool overdue, int *saved)
{
    if (overdue || bytes > SHARED_REQUEST || !threads_are_watching()) {
        *saved = reclaim_lock();
        return true;
    }
    return reclaim_try_lock(saved) || (!look_can_wait() && reclaim_lock_or_share(saved));
}

void reclaim_admit_quietly(size_t bytes, size_t incoming)
{
    const uint64_t now = stamp_advance();
    threads_retry(now);
    /* With no thread, nobody else notices memory that grows behind the library's back. */
    const bool overdue = !threads_are_watching() && now > look_last_time() + MILLISECOND;
    if (!overdue && look_spend(bytes))
        return;
    /* On a crowded processor, each of the two waits could take a turn of the scheduler. */
    const uint64_t waiting_since = clock_now();
    int saved;
    if (lock_for(bytes, overdue, &saved)) {
        const bool had_backlog = relief_has_backlog();
        look_before_allocating(bytes, incoming, overdue);
        leave_and_hand_over(saved, had_backlog);
    }
    const uint64_t tolerated = look_overdraft();
    if (tolerated > 0)
        wait_while_overdrawn(tolerated, waiting_since);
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
    if (look_spend(bytes) || !reclaim_lock_from_malloc(&saved))
        return;
    const bool had_backlog = relief_has_backlog();
    struct forecast forecast = {0};
    if (!look_spend(bytes)) {
        const uint64_t now = stamp_advance();
        const struct view *const view = look_read(now, bytes);
        forecast = policy_forecast(&view->bounds, &view->readings, bytes, threads_are_watching());
        (void)look_and_relieve(view, forecast.incoming, now);
        if (forecast.watch)
            look_start_vigil(now);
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
