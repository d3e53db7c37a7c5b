#include "keeper/meter.h"

#include <errno.h>
#include <signal.h>

#include "control/shim.h"
#include "heap/mallctl.h"
#include "keeper/allowance.h"
#include "keeper/backend.h"
#include "keeper/crowd.h"
#include "keeper/keeper.h"
#include "keeper/large.h"
#include "os/numbers.h"
#include "os/pages.h"

/* Each thread can be this far past the threshold before the library hears of it. */
#define COUNTDOWN_BYTES (256 * KIB)

/*
 * A thread's cache can be emptied only by that thread, which may go idle at any moment. So one that
 * has freed more than it has allocated, by its share of this much, empties it there and then.
 */
#define CACHED_BY_ALL (4 * MIB)
#define LEAST_CACHED (32 * KIB)

/*
 * A thread that only frees joins only if it must, and not at once: see meter_thread_is_known. A
 * block that starts on a page may be a big one, and counts for more.
 */
#define FREES_BEFORE_JOINING 64
#define PAGE_ALIGNED_WEIGHT 16

/* A thread that has had no middling block for this many frees goes back to the fast path. */
#define FREES_SORTED 256

static const uint64_t nothing;
THREAD_LOCAL struct meter meter = {.freed = &nothing};

static atomic_uint threads;
static atomic_bool first_has_called;
static pthread_key_t departure;
static atomic_bool can_count;

static void depart(void *unused)
{
    (void)unused;
    atomic_fetch_sub(&threads, 1);
}

static void join(void)
{
    keeper_manage();
    const uint64_t *allocated, *freed;
    if (!mallctl_read("thread.allocatedp", &allocated, sizeof allocated) ||
        !mallctl_read("thread.deallocatedp", &freed, sizeof freed)) {
        allocated = freed = &nothing;
        meter.fast_until = meter.next_look = UNLIMITED;
    }
    meter.allocated = allocated;
    meter.freed = freed;
    meter.highest_balance = *allocated - *freed;
    meter.arena = keeper_adopt_arena();
    if (atomic_load(&can_count) && pthread_setspecific(departure, &meter) == 0)
        atomic_fetch_add(&threads, 1);
}

/* How much more the thread has freed than allocated since the balance was highest. */
static uint64_t drawdown(void)
{
    const uint64_t balance = *meter.allocated - *meter.freed;
    if ((int64_t)(balance - meter.highest_balance) > 0)
        meter.highest_balance = balance;
    return meter.highest_balance - balance;
}

static bool is_in_crowd(void)
{
    return meter.arena && atomic_load(&threads) > CROWD_THREADS;
}

static void sort_frees(unsigned count)
{
    meter.frees_to_sort = count;
    meter.fast_until = count > 0 ? 0 : meter.next_look;
}

/* Returns whether the request is for large.h. */
static bool report(size_t size, size_t spent, bool may_divert)
{
    /* A short run never pays for jemalloc's controls. */
    if (!meter.allocated && size < COUNTDOWN_BYTES && !atomic_exchange(&first_has_called, true)) {
        keeper_start();
        return false;
    }
    if (!meter.allocated)
        join();
    (void)drawdown();
    const bool is_large = may_divert && size >= LARGE_BYTES && large_is_ours();
    if (meter.arena)
        arena_note_use(meter.arena, is_large ? 0 : size);
    keeper_pay(0);
    purgeable_shim_allocating(spent);
    purgeable_shim_touching(is_large ? spent - size : spent);
    return is_large;
}

static void wind_up(void)
{
    meter.countdown = meter.wound_to = is_in_crowd() ? CROWD_SMALL : COUNTDOWN_BYTES;
}

enum route meter_report(size_t size, bool may_divert)
{
    /* The subtraction has wrapped, so this is the request plus all that came before it. */
    const size_t spent =
        size > SIZE_MAX / 2 ? size : meter.wound_to - meter.countdown + meter.unreported;
    const bool is_due = spent > COUNTDOWN_BYTES || meter.wound_to == 0;
    meter.unreported = is_due ? 0 : spent;
    wind_up();
    if (is_due) {
        const int saved = errno;
        const bool is_large = report(size, spent, may_divert);
        errno = saved;
        /* A thread that has only now joined may be in a crowd. */
        meter.unreported += meter.wound_to - meter.countdown;
        wind_up();
        if (is_large)
            return ROUTE_LARGE;
    }
    if (!may_divert || size <= CROWD_SMALL || size >= LARGE_BYTES || !is_in_crowd())
        return ROUTE_PLAIN;
    /* The thread's own cache has no part in it. */
    meter.highest_balance += nallocx(size, 0);
    sort_frees(FREES_SORTED);
    return ROUTE_CROWD;
}

/*
 * Whether it is glibc that frees, as it empties its cache of stacks. From 2.35 on, it then blocks
 * its cancellation signal, which it lets no program block.
 */
static bool thread_is_ending(void)
{
    sigset_t blocked;
    return pthread_sigmask(SIG_BLOCK, NULL, &blocked) == 0 &&
           sigismember(&blocked, __SIGRTMIN) == 1;
}

static bool must_join_to_free(const void *ptr)
{
    meter.frees_before_joining += (uintptr_t)ptr % SMALLEST_PAGE == 0 ? PAGE_ALIGNED_WEIGHT : 1;
    if (meter.frees_before_joining < FREES_BEFORE_JOINING)
        return false;
    meter.frees_before_joining = 0;
    return keeper_is_managing() && allowance_excess(purgeable_shim_terms().allowance) > 0 &&
           !thread_is_ending();
}

void meter_report_free(const void *ptr)
{
    if (*meter.freed < meter.next_look || (!meter.allocated && !must_join_to_free(ptr)))
        return;
    const int saved = errno;
    if (!meter.allocated)
        join();
    const uint64_t share = max_u64(CACHED_BY_ALL / max_u64(atomic_load(&threads), 1), LEAST_CACHED);
    meter.next_look = *meter.freed + min_u64(share / 2, COUNTDOWN_BYTES);
    sort_frees(meter.frees_to_sort);
    if (drawdown() > share) {
        (void)mallctl("thread.tcache.flush", NULL, NULL, NULL, 0);
        meter.highest_balance = *meter.allocated - *meter.freed;
    }
    keeper_after_frees();
    errno = saved;
}

static void free_by_size(void *ptr)
{
    const size_t size = sallocx(ptr, 0);
    if (size <= CROWD_SMALL || size >= LARGE_BYTES) {
        sort_frees(meter.frees_to_sort - 1);
        jemalloc_sdallocx(ptr, size, 0);
        return;
    }
    const int saved = errno;
    sort_frees(FREES_SORTED);
    meter.highest_balance -= size;
    crowd_free(ptr, size);
    errno = saved;
}

void meter_free(void *ptr)
{
    if (meter.frees_to_sort > 0)
        free_by_size(ptr);
    else
        jemalloc_free(ptr);
    meter_report_free(ptr);
}

void meter_start(void)
{
    atomic_store(&can_count, backend_make_late_key(&departure, depart) == 0);
}

void meter_after_fork(void)
{
    atomic_store(&threads, meter.allocated ? 1U : 0U);
}
