#include "reclaim/thread.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "base/log.h"
#include "base/settings.h"
#include "heap/heap.h"
#include "os/capabilities.h"
#include "os/clock.h"
#include "os/latch.h"
#include "os/numbers.h"
#include "os/process.h"
#include "os/schedule.h"
#include "reclaim/callbacks.h"
#include "reclaim/reclaim.h"
#include "reclaim/watcher.h"

#define RETRY_DELAY (5 * SECOND)
/* How soon another of the program's threads gets to start ours, if this one is unfit to. */
#define HANDOVER_DELAY (10 * MILLISECOND)
/* A callback may be waiting for a lock that the thread which wants it gone is holding. */
#define ASIDE_PATIENCE (2 * SECOND)
/* Threads that have to step aside more often than this in a second stay away for one. */
#define MOST_ASIDES 32
#define LEAST_STACK (256 * KIB)

atomic_bool threads_settled;

static THREAD_LOCAL bool on_library_thread;

/* A child of vfork or of a bare clone runs no fork handler. It must start nothing. */
static _Atomic pid_t owner;

/*
 * The anchor is the thread that ran the constructor or the fork, normally main. While it lives the
 * program is not over, and nobody needs to count threads.
 */
static pthread_key_t anchor;
static atomic_bool anchor_ended;

struct presence {
    _Atomic uint32_t runs; /* 1 while the thread runs. It can be waited on. */
    _Atomic pid_t id;
    _Atomic pid_t leaver; /* The last thread to have left, which the kernel may still have. */
};

/* Written under the lock. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct presence watcher, messenger;
static _Atomic uint64_t retry_at = NEVER;

static _Atomic uint32_t newcomer_waits; /* A thread is being made, and has no name or arena yet. */
static atomic_bool idle_is_inherited;   /* One has been unable to leave SCHED_IDLE. */
static atomic_uint asides;              /* The calls that the threads are staying away for. */

static atomic_bool in_use;
static atomic_bool callbacks_exist;
static atomic_bool retired; /* The threads cannot tell when the program ends, and stay away. */
static atomic_bool program_ended;
static _Atomic uint32_t messenger_bell;

static bool wanted(void)
{
    return setting_is_on(SETTING_BACKGROUND) && !atomic_load(&retired) && atomic_load(&asides) == 0;
}

static void ring_messenger(void)
{
    atomic_fetch_add(&messenger_bell, 1);
    futex_wake_all(&messenger_bell);
}

/* A thread leaves under the lock, so that a start never counts on one that is about to go. */
static bool may_leave(struct presence *presence)
{
    pthread_mutex_lock(&lock);
    const bool leave = !wanted();
    if (leave) {
        atomic_store(&presence->leaver, gettid());
        atomic_store(&presence->runs, 0);
    }
    pthread_mutex_unlock(&lock);
    futex_wake_all(&presence->runs);
    return leave;
}

/*
 * Until the kernel has let go of a thread, which is later than pthread_join would return, unshare
 * fails. Worse, the watcher could be the last thread, and flush stdout with no descriptors. The
 * wait has a limit because a debugger can hold a thread back.
 */
static void wait_until_stopped(struct presence *presence, uint64_t deadline)
{
    while (!wanted() && atomic_load(&presence->runs) && clock_now() < deadline)
        futex_wait_for(&presence->runs, 1, 100 * MILLISECOND);
    pid_t leaver = atomic_load(&presence->leaver);
    for (int i = 0; i < 10000 && leaver && tgkill(getpid(), leaver, 0) == 0; i++)
        nap(100 * MICROSECOND);
    /* Its id may be given to a thread of the program's. */
    (void)atomic_compare_exchange_strong(&presence->leaver, &leaver, 0);
}

/* Returns false if the thread must end. It would hold locks that the program waits for, and get
 * no time to let go of them. */
static bool begin_library_thread(const char *name, struct presence *presence)
{
    const bool fit = schedule_shed_inheritance();
    if (fit) {
        prctl(PR_SET_NAME, name);
        atomic_store(&presence->id, gettid());
        on_library_thread = true;
        library_depth++;
        heap_take_room();
        library_depth--;
    } else {
        atomic_store(&idle_is_inherited, true);
        atomic_store(&presence->leaver, gettid());
        atomic_store(&presence->runs, 0);
    }
    atomic_store(&newcomer_waits, 0);
    futex_wake_all(&newcomer_waits);
    return fit;
}

static void *watcher_main(void *unused)
{
    if (!begin_library_thread("purgeable", &watcher))
        return unused;
    library_depth++;
    (void)process_isolate_thread(log_goes_to_journal());
    do
        watcher_run();
    while (!may_leave(&watcher));
    ring_messenger();
    return unused;
}

/* It outlives the watcher, because the last thread to end runs the exit handlers. */
static void *messenger_main(void *unused)
{
    if (!begin_library_thread("purgeable-call", &messenger))
        return unused;
    for (;;) {
        const uint32_t bell = atomic_load(&messenger_bell);
        /* This is what libc does when the last thread ends, and would have done but for ours. */
        if (atomic_load(&program_ended))
            exit(0);
        callbacks_deliver();
        if (!wanted() && !atomic_load(&watcher.runs)) {
            wait_until_stopped(&watcher, NEVER);
            if (may_leave(&messenger))
                return unused;
        }
        futex_wait(&messenger_bell, bell);
    }
}

/*
 * The stack has the default size, since the program's thread-local data is taken out of it, unless
 * the program has made that too small for us.
 */
static int create_detached(void *(*main)(void *))
{
    pthread_attr_t attributes;
    size_t stack = 0;
    pthread_attr_init(&attributes);
    pthread_attr_getstacksize(&attributes, &stack);
    pthread_attr_setstacksize(&attributes, max_u64(stack, LEAST_STACK));
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_t thread;
    const int error = pthread_create(&thread, &attributes, main, NULL);
    pthread_attr_destroy(&attributes);
    return error;
}

static bool spawn(void *(*main)(void *), _Atomic uint32_t *runs)
{
    if (atomic_load(runs))
        return true;
    sigset_t all, previous;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &previous);
    atomic_store(&newcomer_waits, 1);
    atomic_store(runs, 1);
    const int error = heap_make_room_for_thread() ? create_detached(main) : ENOMEM;
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
    while (error == 0 && atomic_load(&newcomer_waits))
        futex_wait(&newcomer_waits, 1);
    if (error == 0)
        return atomic_load(runs);
    atomic_store(runs, 0);
    atomic_store(&newcomer_waits, 0);
    futex_wake_all(runs);
    log_line(LOG_INFO, "cannot start a thread (%s): the allocating threads reclaim",
             strerrordesc_np(error));
    return false;
}

static bool spawn_all(void)
{
    /* Once the anchor has gone, a watcher with no messenger would keep the process alive. */
    if (atomic_load(&anchor_ended))
        return spawn(messenger_main, &messenger.runs) && spawn(watcher_main, &watcher.runs);
    return spawn(watcher_main, &watcher.runs) &&
           (!atomic_load(&callbacks_exist) || spawn(messenger_main, &messenger.runs));
}

static bool caller_is_unfit(void)
{
    return atomic_load(&idle_is_inherited) && schedule_is_idle_alone();
}

static void start_now(void)
{
    const int saved = errno;
    library_depth++;
    pthread_mutex_lock(&lock);
    if (!wanted() || (!caller_is_unfit() && spawn_all()))
        atomic_store(&retry_at, NEVER);
    else
        atomic_store(&retry_at, clock_now() + (caller_is_unfit() ? HANDOVER_DELAY : RETRY_DELAY));
    pthread_mutex_unlock(&lock);
    library_depth--;
    errno = saved;
}

void threads_start(void)
{
    /* Only one caller goes on. Another may be inside dlopen, which pthread_create waits for. */
    if (library_depth > 0 || getpid() != atomic_load(&owner) ||
        atomic_exchange(&threads_settled, true))
        return;
    atomic_store(&in_use, true);
    start_now();
}

void threads_retry(uint64_t now)
{
    if (now >= atomic_load(&retry_at) && atomic_exchange(&retry_at, NEVER) != NEVER)
        atomic_store(&threads_settled, false);
    threads_ensure();
}

bool threads_are_in_use(void)
{
    return atomic_load(&in_use);
}

bool threads_are_watching(void)
{
    return atomic_load(&watcher.runs);
}

void threads_need_messenger(void)
{
    atomic_store(&callbacks_exist, true);
    atomic_store(&threads_settled, false);
    threads_ensure();
}

bool threads_have_messenger(void)
{
    return atomic_load(&messenger.runs);
}

bool threads_is_messenger(void)
{
    return on_library_thread && atomic_load(&messenger.id) == gettid();
}

void threads_wake_messenger(void)
{
    if (callbacks_are_waiting() && atomic_load(&messenger.runs))
        ring_messenger();
}

/* Has the threads see whether they are wanted, and waits for them to stop if they are not. */
static void rouse(uint64_t deadline)
{
    const int saved = errno;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    watcher_wake();
    ring_messenger();
    futex_wake_all(&watcher.runs);
    futex_wake_all(&messenger.runs);
    if (!on_library_thread) {
        wait_until_stopped(&watcher, deadline);
        wait_until_stopped(&messenger, deadline);
    }
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved;
}

static void note_absence(void)
{
    const int saved = errno;
    library_depth++;
    if (!threads_are_watching())
        heap_unwatched();
    library_depth--;
    errno = saved;
}

void threads_settings_changed(void)
{
    if (!atomic_load(&in_use))
        return;
    /* A thread that the watcher made would inherit its descriptor table. */
    if (!process_thread_is_isolated())
        start_now();
    rouse(NEVER);
    note_absence();
}

static bool can_step_aside(void)
{
    return (atomic_load(&watcher.runs) || atomic_load(&messenger.runs)) && library_depth == 0 &&
           !on_library_thread && getpid() == atomic_load(&owner);
}

static bool is_in_the_way(const struct presence *presence, enum occasion occasion)
{
    if (!atomic_load(&presence->runs) || occasion == OCCASION_ALONE)
        return atomic_load(&presence->runs);
    const int saved = errno;
    const struct capabilities own = capabilities_of(0);
    const struct capabilities its = capabilities_of(atomic_load(&presence->id));
    errno = saved;
    return occasion == OCCASION_SET_ID ? (own.effective ^ its.effective) & CAPABILITIES_FOR_SET_ID
                                       : its.permitted & ~own.permitted;
}

bool threads_step_aside(enum occasion occasion)
{
    if (!can_step_aside() ||
        !(is_in_the_way(&watcher, occasion) || is_in_the_way(&messenger, occasion)))
        return false;
    atomic_fetch_add(&asides, 1);
    rouse(clock_now() + ASIDE_PATIENCE);
    return true;
}

/* Nothing will offer or return memory meanwhile, and the program may be about to go idle. */
static void stay_away(uint64_t time)
{
    atomic_store(&retry_at, clock_now() + time);
    if (setting_is_on(SETTING_OFFER_AFTER))
        (void)reclaim_offer_all();
    note_absence();
}

static bool is_called_away_often(void)
{
    static _Atomic uint64_t since;
    static atomic_uint count;
    const uint64_t now = clock_now();
    if (now - atomic_load(&since) > SECOND) {
        atomic_store(&since, now);
        atomic_store(&count, 0);
    }
    return atomic_fetch_add(&count, 1) >= MOST_ASIDES;
}

void threads_come_back(void)
{
    if (atomic_fetch_sub(&asides, 1) > 1)
        return;
    if (is_called_away_often()) {
        stay_away(SECOND);
    } else {
        start_now();
        note_absence();
    }
}

void threads_leave_if_alone(uint64_t time)
{
    const int saved = errno;
    uint64_t live;
    if (can_step_aside() && process_count_threads(&live) &&
        live == 1 + atomic_load(&watcher.runs) + atomic_load(&messenger.runs) &&
        threads_step_aside(OCCASION_ALONE)) {
        atomic_fetch_sub(&asides, 1);
        stay_away(time);
    }
    errno = saved;
}

bool threads_keep_watching(void)
{
    /* A messenger that is still being made would be counted without being there. */
    if (atomic_load(&anchor_ended) && atomic_load(&messenger.runs) &&
        !atomic_load(&newcomer_waits)) {
        uint64_t live;
        if (!process_count_threads(&live)) {
            atomic_store(&retired, true);
        } else if (live == 2 && atomic_load(&messenger.runs)) {
            atomic_store(&program_ended, true);
            ring_messenger();
        }
    }
    return wanted();
}

static void on_anchor_end(void *unused)
{
    (void)unused;
    atomic_store(&anchor_ended, true);
    threads_settings_changed();
    if (atomic_load(&watcher.runs) && !atomic_load(&messenger.runs)) {
        atomic_store(&retired, true);
        threads_settings_changed();
    }
}

/*
 * glibc calls calloc when a thread first sets a key past the 32nd. In a fork handler the program's
 * malloc may still be locked, so such a child does without an anchor.
 */
static void become_anchor(bool may_allocate)
{
    static bool created;
    created = created || pthread_key_create(&anchor, on_anchor_end) == 0;
    const bool can_set = created && (may_allocate || anchor < 32 || pthread_getspecific(anchor));
    atomic_store(&anchor_ended, !can_set || pthread_setspecific(anchor, &anchor) != 0);
    atomic_store(&owner, getpid());
}

void threads_init(void)
{
    schedule_remember();
    become_anchor(true);
}

void threads_fork(enum fork_phase phase)
{
    /* Other fork handlers run while our locks are held, and may call malloc. */
    if (phase == FORK_PREPARE)
        library_depth++;
    if (phase == FORK_CHILD) {
        /* Starting at once would break a child that forked in order to call unshare. */
        atomic_store(&watcher.runs, 0);
        atomic_store(&messenger.runs, 0);
        atomic_store(&watcher.leaver, 0);
        atomic_store(&messenger.leaver, 0);
        atomic_store(&retry_at, NEVER);
        atomic_store(&newcomer_waits, 0);
        atomic_store(&asides, 0);
        atomic_store(&in_use, false);
        atomic_store(&retired, false);
        atomic_store(&program_ended, false);
        atomic_store(&threads_settled, false);
        on_library_thread = false;
        watcher_forget();
        become_anchor(false);
    }
    mutex_fork(&lock, phase);
    if (phase != FORK_PREPARE)
        library_depth--;
}
