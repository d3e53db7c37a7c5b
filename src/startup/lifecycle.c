/*
 * Start-up, fork and exit.
 *
 * The lock order of the whole library is the list below: a thread that holds one of these locks
 * may take only those after it. The shim's other locks and the allocator's come last. A claim on a
 * region's word is no part of the order, since a claimant takes only the table's lock and those
 * after it. cache/stripes/stripes.h has the order within a cache.
 */
#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <sys/auxv.h>
#include <sys/single_threaded.h>
#include <unistd.h>

#include "base/environment.h"
#include "base/log.h"
#include "channel/server.h"
#include "control/control.h"
#include "control/shim.h"
#include "heap/arena.h"
#include "heap/heap.h"
#include "heap/meta.h"
#include "heap/span.h"
#include "os/clock.h"
#include "os/process.h"
#include "os/signals.h"
#include "reclaim/callbacks.h"
#include "reclaim/reclaim.h"
#include "reclaim/source.h"
#include "reclaim/thread.h"
#include "region/lock.h"
#include "region/table.h"

/* glibc's lock on its list of streams, which is recursive. No header declares these. */
void _IO_list_lock(void);
void _IO_list_unlock(void);
void _IO_list_resetlock(void);

/*
 * fork takes that lock after every handler has run, but its holder may be waiting for a stream
 * whose holder is in malloc. So it must come before the allocator's, as it does for glibc's own.
 * Only under the shim are there no older handlers, which might wait for a thread that is in fopen.
 */
static void streams_fork(enum fork_phase phase)
{
    static bool held;
    if (phase == FORK_PREPARE && heap_is_shims() && !__libc_single_threaded) {
        _IO_list_lock();
        held = true;
    } else if (phase != FORK_PREPARE && held) {
        held = false;
        (phase == FORK_CHILD ? _IO_list_resetlock : _IO_list_unlock)();
    }
}

static void (*const lock_order[])(enum fork_phase phase) = {
    heap_gate_fork, streams_fork, threads_fork, reclaim_fork, source_fork, callbacks_fork,
    heap_fork,      table_fork,   span_fork,    arena_fork,   meta_fork,   settings_fork,
};

#define PYTHON_3_12 0x030c0000

/* CPython's version, if this process is one. */
__attribute__((weak)) extern const unsigned long Py_Version;

/*
 * From 3.12 on, Python counts the process's threads just after a fork, and warns if there are
 * several. Purgeable memory needs its thread more than the user needs silence; freed pages do not.
 */
static void spare_python_its_warning(void)
{
    if (&Py_Version && Py_Version >= PYTHON_3_12 && !source_at(0))
        threads_leave_if_alone(100 * MILLISECOND);
}

static bool program_has_one_thread(void)
{
    uint64_t live;
    return __libc_single_threaded ||
           (threads_are_watching() && process_count_threads(&live) && live == 2);
}

/*
 * A signal handler that allocates, forks or exits would hang on the locks that a fork holds, so
 * signals wait. Gives the signals that it has blocked.
 */
static void defer_signals(sigset_t *deferred)
{
    signals_fill_deferrable(deferred);
    if (!program_has_one_thread())
        signals_remove_stoppers(deferred);
    sigset_t previous;
    pthread_sigmask(SIG_BLOCK, deferred, &previous);
    for (int number = 1; number < NSIG; number++) {
        if (sigismember(&previous, number) == 1)
            sigdelset(deferred, number);
    }
}

/* Guarded by the locks that a fork holds. */
static sigset_t deferred_by_fork;

static void before_fork(void)
{
    const int saved = errno;
    sigset_t deferred;
    defer_signals(&deferred);
    spare_python_its_warning();
    for (size_t i = 0; i < COUNT_OF(lock_order); i++)
        lock_order[i](FORK_PREPARE);
    deferred_by_fork = deferred;
    errno = saved;
}

static void after_fork(enum fork_phase phase)
{
    const sigset_t deferred = deferred_by_fork;
    for (size_t i = COUNT_OF(lock_order); i > 0; i--)
        lock_order[i - 1](phase);
    /* Setting the old mask would block again what an older handler has unblocked. */
    pthread_sigmask(SIG_UNBLOCK, &deferred, NULL);
}

static void after_fork_in_parent(void)
{
    after_fork(FORK_PARENT);
}

static void after_fork_in_child(void)
{
    lock_after_fork();
    shim_after_fork();
    after_fork(FORK_CHILD);
}

/* What pthread_atfork calls, with the handle of the caller's library. */
int __register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void),
                      void *library);

/*
 * The shim calls this before anyone else can make a thread key or register a handler. The handlers
 * belong to no library, or exit would remove them in the middle of another thread's fork.
 */
void purgeable_shim_handle_forks(void)
{
    static atomic_flag done = ATOMIC_FLAG_INIT;
    if (atomic_flag_test_and_set(&done))
        return;
    threads_init();
    if (__register_atfork(before_fork, after_fork_in_parent, after_fork_in_child, NULL) != 0)
        log_line(LOG_WARN, "cannot register fork handlers: a forked child must exec at once");
}

/* The early priority matters only where the library's objects are linked into a program. */
__attribute__((constructor(101))) static void start_up(void)
{
    log_remember_stderr();
    if (environ && !getauxval(AT_SECURE))
        environment_load(environ);
    lock_settings_changed();
    watcher_set_guest(&channel_server);
    heap_start();
    purgeable_shim_handle_forks();
}

static uint64_t counted(const uint64_t values[STAT_COUNT], enum counter counter)
{
    return values[STAT_FIRST_COUNTER + counter];
}

/* The threads are not stopped: nothing that they use is ever torn down. */
__attribute__((destructor)) static void summarise(void)
{
    /* exit may have been called from a signal handler, inside the library. */
    if (!setting_is_on(SETTING_STATS) || library_depth > 0)
        return;
    uint64_t values[STAT_COUNT];
    control_measure(values);
    uint64_t reclaims = 0;
    for (enum counter cause = COUNTER_RECLAIMS_THRESHOLD; cause <= COUNTER_RECLAIMS_REQUEST;
         cause++)
        reclaims += counted(values, cause);
    log_line(LOG_OFF,
             "stats: rss_bytes=%" PRIu64 " rss_threshold=%" PRIu64 " locked_bytes=%" PRIu64
             " unlocked_bytes=%" PRIu64 " offered_bytes=%" PRIu64 " discarded_bytes=%" PRIu64
             " heap_allocated_bytes=%" PRIu64 " heap_kept_bytes=%" PRIu64
             " heap_purged_bytes=%" PRIu64 " reclaims=%" PRIu64 " failed_locks=%" PRIu64
             " decompressions_saved=%" PRIu64 " decompression_saved_ns=%" PRIu64
             " heap_reused_bytes=%" PRIu64,
             values[STAT_RSS_BYTES], values[STAT_RSS_THRESHOLD], values[STAT_LOCKED_BYTES],
             values[STAT_UNLOCKED_BYTES], values[STAT_OFFERED_BYTES],
             counted(values, COUNTER_DISCARDED_BYTES), values[STAT_HEAP_ALLOCATED_BYTES],
             values[STAT_HEAP_KEPT_BYTES], counted(values, COUNTER_HEAP_PURGED_BYTES), reclaims,
             counted(values, COUNTER_FAILED_LOCKS), counted(values, COUNTER_DECOMPRESSIONS_SAVED),
             counted(values, COUNTER_DECOMPRESSION_SAVED_NS),
             counted(values, COUNTER_HEAP_REUSED_BYTES));
}
