/*
 * While the heap is small the library stays out of sight: no thread, and no system call, so that
 * unshare and seccomp allowlists keep working. Only the heap's own counts are consulted. Once the
 * heap is large, or the program uses purgeable memory, malloc reports to the reclaimer.
 */
#include "control/shim.h"

#include <errno.h>

#include "base/log.h"
#include "base/settings.h"
#include "heap/jemalloc.h"
#include "heap/span.h"
#include "os/clock.h"
#include "os/numbers.h"
#include "reclaim/reclaim.h"
#include "reclaim/release.h"
#include "reclaim/source.h"
#include "reclaim/thread.h"
#include "region/lookup.h"

#define LARGE_HEAP (32 * MIB)
#define LEAST_LARGE_HEAP (4 * MIB)
#define MOST_HELD_WHILE_SMALL (64 * MIB)

static atomic_bool attached;
static atomic_bool large;
static _Atomic int64_t growth_before_measuring = MIB;

static bool is_awake(void)
{
    return atomic_load(&large) || threads_are_in_use();
}

/* A low threshold must be held too, so it lowers each limit to so many quarters of itself. */
static uint64_t under_threshold(uint64_t limit, unsigned quarters)
{
    const struct value threshold = setting_value(SETTING_RSS_THRESHOLD);
    if (threshold.form != FORM_SIZE)
        return limit;
    return min_u64(max_u64(threshold.number, 2 * LEAST_LARGE_HEAP) / 4 * quarters, limit);
}

static uint64_t large_heap_bytes(void)
{
    return under_threshold(LARGE_HEAP, 2);
}

/*
 * A thread that frees what it allocates does not grow the heap, and should not pay for measuring
 * it. jemalloc counts both for each thread. A little of the traffic counts anyway, for
 * fragmentation, and so does the whole of a request that may make the heap large at one stroke.
 */
static uint64_t growth_from(size_t bytes)
{
    static THREAD_LOCAL const uint64_t *allocated, *freed;
    static THREAD_LOCAL uint64_t last_balance;
    if (bytes >= LEAST_LARGE_HEAP ||
        (!freed && !(mallctl_read("thread.allocatedp", &allocated, sizeof allocated) &&
                     mallctl_read("thread.deallocatedp", &freed, sizeof freed))))
        return bytes;
    const uint64_t balance = *allocated - *freed;
    const int64_t change = (int64_t)(balance - last_balance);
    last_balance = balance;
    return min_u64(change > 0 ? (uint64_t)change : 0, LEAST_LARGE_HEAP) + bytes / 64;
}

static bool heap_has_become_large(size_t bytes)
{
    const int64_t growth = (int64_t)min_u64(growth_from(bytes), GIB);
    if (atomic_fetch_sub(&growth_before_measuring, growth) > growth)
        return false;
    struct heap_usage usage;
    if (!heap_estimate(&usage))
        return true;
    const uint64_t needed = saturating_add(usage.active, bytes);
    if (needed >= large_heap_bytes())
        return true;
    /* Freed pages that fit no request must not make a small heap large, nor pile up unwatched. */
    const uint64_t ceiling = under_threshold(MOST_HELD_WHILE_SMALL, 3);
    if (needed + usage.kept > ceiling) {
        heap_purge(true);
        usage.kept = 0;
    }
    const uint64_t room = min_u64(saturating_sub(large_heap_bytes(), needed),
                                  saturating_sub(ceiling, needed + usage.kept));
    atomic_store(&growth_before_measuring, (int64_t)max_u64(room, MIB));
    return false;
}

/* With all three off, the reclaimer would only make system calls that a sandbox may forbid. */
static bool reclaimer_has_work(void)
{
    return setting_is_on(SETTING_BACKGROUND) || setting_is_on(SETTING_RSS_THRESHOLD) ||
           setting_is_on(SETTING_SYSTEM_PRESSURE);
}

static bool may_be_entered(void)
{
    return library_depth == 0 && atomic_load(&attached);
}

void purgeable_shim_allocating(size_t bytes)
{
    if (!may_be_entered() || bytes > SPAN_MAX)
        return;
    const int saved = errno;
    /* A signal handler, or one of the program's extent hooks, may call malloc meanwhile. */
    library_depth++;
    if (!is_awake() && heap_has_become_large(bytes))
        atomic_store(&large, true);
    const bool watched = threads_are_watching();
    if (!watched)
        heap_decay_if_due();
    library_depth--;
    errno = saved;
    if (!watched && is_awake() && reclaimer_has_work())
        threads_retry(clock_coarse());
}

void purgeable_shim_touching(size_t bytes)
{
    if (may_be_entered() && bytes > 0 && bytes <= SPAN_MAX && is_awake() && reclaimer_has_work())
        reclaim_admit_heap(bytes);
}

/* With `heap_idle` off the user has asked for freed pages to stay, thread or no thread. */
static uint64_t allowance(void)
{
    if (threads_are_watching())
        return UNLIMITED;
    if (setting_is_on(SETTING_HEAP_IDLE))
        return ALLOWANCE_LIKE_GLIBCS;
    return is_awake() ? UNLIMITED : under_threshold(MOST_HELD_WHILE_SMALL, 3);
}

struct shim_terms purgeable_shim_terms(void)
{
    const enum shim_calls calls = is_awake() ? CALLS_ANY : CALLS_GLIBCS;
    return (struct shim_terms){allowance(), reclaimer_has_work() ? calls : CALLS_JEMALLOCS};
}

bool purgeable_shim_step_aside(enum occasion occasion)
{
    return threads_step_aside(occasion);
}

void purgeable_shim_come_back(void)
{
    threads_come_back();
}

bool purgeable_shim_failed(size_t bytes, unsigned attempt)
{
    return library_depth == 0 && is_awake() && reclaim_after_failure(bytes, attempt, true);
}

bool purgeable_shim_owns(const void *ptr)
{
    const purgeable_region *const region = lookup_find(ptr);
    return region && region->data == ptr && !(atomic_load(&region->word) & WORD_ADOPTED);
}

void purgeable_shim_measure(struct heap_usage *usage)
{
    const int saved = errno;
    (void)heap_measure(usage);
    errno = saved;
}

bool purgeable_shim_trim(void)
{
    /* One of the program's fork handlers may call this while ours hold every lock. */
    if (library_depth > 0)
        return false;
    const int saved = errno;
    library_depth++;
    struct heap_usage usage;
    (void)mallctl("thread.tcache.flush", NULL, NULL, NULL, 0);
    (void)heap_measure(&usage);
    const size_t spans = release_freed_spans();
    heap_purge(true);
    library_depth--;
    errno = saved;
    return usage.kept + spans > 0;
}

static void before_exit_handlers(void *unused)
{
    (void)unused;
    log_hold_stderr();
}

/* glibc's destructors for C++'s thread_local, which exit runs before any handler. */
int __cxa_thread_atexit_impl(void (*destructor)(void *), void *object, void *library_symbol);

void purgeable_shim_attach(void (*route)(bool in_use))
{
    /* GNU's tools close stderr in an exit handler, which would cost them their summary. */
    if (setting_is_on(SETTING_STATS))
        (void)__cxa_thread_atexit_impl(before_exit_handlers, NULL, &attached);
    source_observe(route);
    atomic_store(&attached, true);
}

/* The inherited heap may be large, but the child has to show that it is here to use it. */
void shim_after_fork(void)
{
    atomic_store(&large, false);
    atomic_store(&growth_before_measuring, (int64_t)(large_heap_bytes() / 2));
}
