#include "reclaim/callbacks.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/queue.h>

#include "base/log.h"
#include "heap/meta.h"
#include "os/clock.h"
#include "os/latch.h"
#include "reclaim/source.h"
#include "reclaim/thread.h"

/* The program may be holding a lock that the callback wants. */
#define PATIENCE (250 * MILLISECOND)

struct listener {
    TAILQ_ENTRY(listener) link;
    purgeable_pressure_callback *callback;
    void *context;
    uint64_t heard; /* The serial number of the last notice that it was called for. */
};

struct notice {
    uint64_t serial;
    purgeable_pressure cause;
    size_t shortfall;
};

static atomic_bool sources_wait, listeners_wait;
static _Atomic uint32_t rounds_begun, rounds_ended; /* Of delivery by the sources. */
static _Atomic uint64_t progress;
static atomic_uint delivering_threads;
static atomic_bool exiting;
static THREAD_LOCAL bool delivering, held_back;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static TAILQ_HEAD(, listener) listeners = TAILQ_HEAD_INITIALIZER(listeners);
static struct notice latest;
static const struct listener *running; /* Only compared: it may have removed itself. */
static pthread_t runner;
static _Atomic uint32_t calls_ended; /* Changes under the lock, and is waited on outside it. */

void callbacks_request(void)
{
    atomic_store(&sources_wait, true);
}

bool callbacks_are_waiting(void)
{
    return atomic_load(&sources_wait) || atomic_load(&listeners_wait);
}

bool callbacks_are_done(void)
{
    return !callbacks_are_waiting() && atomic_load(&delivering_threads) == 0;
}

void callbacks_note_pressure(purgeable_pressure cause, size_t shortfall)
{
    pthread_mutex_lock(&lock);
    latest = (struct notice){.serial = latest.serial + 1, .cause = cause, .shortfall = shortfall};
    if (!TAILQ_EMPTY(&listeners))
        atomic_store(&listeners_wait, true);
    pthread_mutex_unlock(&lock);
}

static struct listener *next_to_hear(uint64_t serial)
{
    struct listener *listener = TAILQ_FIRST(&listeners);
    while (listener && listener->heard >= serial)
        listener = TAILQ_NEXT(listener, link);
    return listener;
}

/* This also runs if the callback throws, and the other listeners then hear at the next delivery. */
static void end_call(const bool *returned)
{
    pthread_mutex_lock(&lock);
    running = NULL;
    atomic_fetch_add(&calls_ended, 1);
    pthread_mutex_unlock(&lock);
    futex_wake_all(&calls_ended);
    if (!*returned)
        atomic_store(&listeners_wait, true);
}

static void call(struct listener listener, struct notice notice)
{
    __attribute__((cleanup(end_call))) bool returned = false;
    listener.callback(notice.cause, notice.shortfall, listener.context);
    /* NOLINTNEXTLINE(clang-analyzer-deadcode.DeadStores): the cleanup reads it. */
    returned = true;
}

/* A notice that arrives meanwhile waits for the next delivery, so that a callback that itself
 * causes pressure is not called without end. */
static void tell_listeners(void)
{
    pthread_mutex_lock(&lock);
    const struct notice notice = latest;
    for (struct listener *next; !running && (next = next_to_hear(notice.serial));) {
        next->heard = notice.serial;
        const struct listener copy = *next;
        running = next;
        runner = pthread_self();
        pthread_mutex_unlock(&lock);
        call(copy, notice);
        pthread_mutex_lock(&lock);
    }
    if (!running && next_to_hear(latest.serial))
        atomic_store(&listeners_wait, true);
    pthread_mutex_unlock(&lock);
}

static void end_round(const bool *finished)
{
    if (!*finished)
        callbacks_request();
    atomic_fetch_add(&rounds_ended, 1);
    futex_wake_all(&rounds_ended);
}

static void tell_sources(void)
{
    __attribute__((cleanup(end_round))) bool finished = false;
    atomic_fetch_add(&rounds_begun, 1);
    atomic_store(&sources_wait, false);
    for (size_t i = 0; source_at(i) && !atomic_load(&exiting); i++) {
        if (source_at(i)->deliver)
            source_at(i)->deliver();
    }
    /* NOLINTNEXTLINE(clang-analyzer-deadcode.DeadStores): the cleanup reads it. */
    finished = true;
}

static void end_delivery(const int *cancel_state)
{
    atomic_fetch_sub(&delivering_threads, 1);
    delivering = false;
    pthread_setcancelstate(*cancel_state, NULL);
}

static void deliver(bool for_sources)
{
    __attribute__((cleanup(end_delivery))) int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    delivering = true;
    atomic_fetch_add(&delivering_threads, 1);
    if (for_sources && atomic_load(&sources_wait))
        tell_sources();
    if (atomic_exchange(&listeners_wait, false) && !atomic_load(&exiting))
        tell_listeners();
}

static bool is_left_to_messenger(void)
{
    return threads_have_messenger() && !threads_is_messenger();
}

void callbacks_deliver(void)
{
    if (!callbacks_are_waiting() || delivering || held_back)
        return;
    const int saved = errno;
    const bool for_sources = !is_left_to_messenger();
    if (!for_sources && atomic_load(&sources_wait))
        threads_wake_messenger();
    if (for_sources || atomic_load(&listeners_wait))
        deliver(for_sources);
    errno = saved;
}

bool callbacks_hold_back(void)
{
    const bool was_free = !held_back;
    held_back = true;
    return was_free;
}

void callbacks_resume(void)
{
    held_back = false;
}

void callbacks_note_progress(void)
{
    atomic_fetch_add(&progress, 1);
}

static void wait_for_messenger(void)
{
    const bool needs_round = atomic_load(&sources_wait);
    const uint32_t goal = atomic_load(&rounds_begun) + needs_round;
    uint64_t seen = atomic_load(&progress), deadline = clock_now() + PATIENCE;
    threads_wake_messenger();
    for (uint32_t ended; (int32_t)(goal - (ended = atomic_load(&rounds_ended))) > 0;) {
        /* The round that was needed may have begun just before the count was read. */
        if (ended == atomic_load(&rounds_begun) && !atomic_load(&sources_wait))
            return;
        if (seen != atomic_load(&progress))
            deadline = clock_now() + PATIENCE;
        seen = atomic_load(&progress);
        if (clock_now() >= deadline || !threads_have_messenger())
            return;
        futex_wait_for(&rounds_ended, ended, 10 * MILLISECOND);
    }
}

void callbacks_complete(void)
{
    if (is_left_to_messenger())
        wait_for_messenger();
    callbacks_deliver();
}

/* Callbacks must not meet what the program's exit handlers have destroyed. The wait has a limit,
 * since a callback may want a lock that the exiting thread holds. */
static void stop_at_exit(void)
{
    atomic_store(&exiting, true);
    for (int i = 0; i < 250 && atomic_load(&delivering_threads) > (delivering ? 1U : 0U); i++)
        nap(MILLISECOND);
}

void callbacks_expect(void)
{
    static atomic_bool expected;
    if (atomic_load(&expected) || atomic_exchange(&expected, true))
        return;
    (void)atexit(stop_at_exit);
    threads_need_messenger();
}

int purgeable_add_pressure_callback(purgeable_pressure_callback *callback, void *context)
{
    if (!callback) {
        log_misuse(__func__, EINVAL, "the callback is NULL");
        return -1;
    }
    struct listener *const listener = meta_alloc(sizeof *listener);
    if (!listener) {
        errno = ENOMEM;
        return -1;
    }
    pthread_mutex_lock(&lock);
    *listener = (struct listener){.callback = callback, .context = context, .heard = latest.serial};
    TAILQ_INSERT_TAIL(&listeners, listener, link);
    pthread_mutex_unlock(&lock);
    callbacks_expect();
    return 0;
}

int purgeable_remove_pressure_callback(purgeable_pressure_callback *callback, void *context)
{
    pthread_mutex_lock(&lock);
    struct listener *listener = TAILQ_FIRST(&listeners);
    while (listener && (listener->callback != callback || listener->context != context))
        listener = TAILQ_NEXT(listener, link);
    if (listener)
        TAILQ_REMOVE(&listeners, listener, link);
    while (listener && running == listener && !pthread_equal(runner, pthread_self())) {
        const uint32_t seen = atomic_load(&calls_ended);
        pthread_mutex_unlock(&lock);
        futex_wait(&calls_ended, seen);
        pthread_mutex_lock(&lock);
    }
    pthread_mutex_unlock(&lock);
    if (!listener) {
        errno = ENOENT;
        return -1;
    }
    meta_free(listener);
    return 0;
}

void callbacks_fork(enum fork_phase phase)
{
    if (phase == FORK_CHILD) {
        atomic_store(&delivering_threads, delivering ? 1U : 0U);
        /* A round that has been cut short must be made again. */
        if (atomic_exchange(&rounds_ended, atomic_load(&rounds_begun)) !=
            atomic_load(&rounds_begun))
            callbacks_request();
        if (!pthread_equal(runner, pthread_self()))
            running = NULL;
    }
    mutex_fork(&lock, phase);
}
