#include "keeper/keeper.h"

#include "control/shim.h"
#include "heap/keeper.h"
#include "heap/mallctl.h"
#include "heap/span.h"
#include "keeper/allowance.h"
#include "keeper/backend.h"
#include "keeper/books.h"
#include "keeper/crowd.h"
#include "keeper/gate.h"
#include "keeper/large.h"
#include "keeper/marks.h"
#include "keeper/meter.h"
#include "keeper/pool.h"
#include "os/clock.h"
#include "os/numbers.h"

#define LEAST_DEBT (256 * KIB)
/* A smaller debt neither waits for the lock nor costs an arena all its pages. */
#define PRESSING_DEBT (4 * MIB)
/* So much may be kept in spite of a debt, and this share of the arenas' active pages besides. */
#define SLACK (4 * MIB)
#define SLACK_SHARE 32

/* With this much kept, RSS is watched closely. */
#define WORTH_WATCHING (16 * MIB)

enum stage {
    STAGE_NEW,
    STAGE_STARTED,
    STAGE_MANAGING, /* Also if the policy is the user's. */
};

static atomic_int stage;

/*
 * Held around every purge. jemalloc skips the purge of an arena that is being purged already, and
 * a child forked at such a moment would skip them all for the rest of its life.
 */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
/* One of the program's extent hooks may call malloc during a purge. */
static THREAD_LOCAL bool holding;

/* The debt is these bytes and the arenas' fresh ones, less those paid. It may be negative. */
static _Atomic uint64_t other_fresh, paid;

static bool enter(bool wait)
{
    if (holding || (wait ? pthread_mutex_lock(&lock) : pthread_mutex_trylock(&lock)) != 0)
        return false;
    holding = true;
    return true;
}

static void leave(void)
{
    holding = false;
    pthread_mutex_unlock(&lock);
}

bool keeper_is_managing(void)
{
    return atomic_load(&stage) == STAGE_MANAGING;
}

void keeper_manage(void)
{
    keeper_start();
    if (keeper_is_managing() || !enter(true))
        return;
    if (!keeper_is_managing() && arenas_start() && !backend_has_guards()) {
        extent_hooks_t *defaults;
        const unsigned index = mallctl_create_arena(&defaults);
        if (index != 0 && arenas_prepare(defaults)) {
            (void)arenas_adopt(0);
            large_prepare(index, defaults);
        }
    }
    atomic_store(&stage, STAGE_MANAGING);
    leave();
}

struct arena *keeper_adopt_arena(void)
{
    unsigned index;
    if (!mallctl_read("thread.arena", &index, sizeof index))
        return NULL;
    struct arena *arena = arenas_find(index);
    if (!arena && arenas_is_automatic(index) && enter(true)) {
        arena = arenas_adopt(index);
        leave();
    }
    return arena;
}

static uint64_t all_fresh(void)
{
    return arenas_fresh() + atomic_load(&other_fresh);
}

static uint64_t beyond_slack(const struct arena_totals *totals)
{
    return saturating_sub(pool_kept() + totals->surplus, SLACK + totals->active / SLACK_SHARE);
}

/*
 * An arena goes whole, so it waits until the debt is worth that. The pool must not pay for it
 * meanwhile, with the very pages that were borrowed. Returns what it gave beyond the debt.
 */
static uint64_t take_from_arenas(uint64_t due)
{
    static uint64_t carried;
    struct arena_totals totals = arenas_total();
    carried = min_u64(carried + due, totals.surplus);
    if (carried < PRESSING_DEBT)
        return 0;
    uint64_t given = 0;
    for (; given < carried && totals.richest; totals = arenas_total())
        given += max_u64(arena_purge(totals.richest, TO_KERNEL), LEAST_DEBT);
    const uint64_t credit = saturating_sub(given, carried);
    carried = 0;
    return credit;
}

void keeper_pay(uint64_t fresh)
{
    if (fresh > 0)
        atomic_fetch_add(&other_fresh, fresh);
    if ((int64_t)(all_fresh() - atomic_load(&paid)) < (int64_t)LEAST_DEBT ||
        !enter(fresh >= PRESSING_DEBT))
        return;
    const uint64_t total = all_fresh();
    const int64_t debt = (int64_t)(total - atomic_load(&paid));
    if (debt > 0) {
        allowance_note_taken((uint64_t)debt);
        const struct arena_totals totals = arenas_total();
        const uint64_t due = min_u64((uint64_t)debt, beyond_slack(&totals));
        const uint64_t shed = pool_shed(due);
        const uint64_t credit = shed >= due ? shed - due : take_from_arenas(due - shed);
        atomic_store(&paid, total + credit);
    }
    leave();
}

void keeper_pay_at_once(uint64_t fresh)
{
    /* Nobody touches so much, and the debt could wrap round into a credit. */
    if (fresh > SPAN_MAX)
        return;
    const uint64_t given = pool_try_shed(min_u64(fresh, saturating_sub(pool_kept(), SLACK)));
    atomic_fetch_add(&other_fresh, saturating_sub(fresh, given));
}

void keeper_gather(uint64_t bytes)
{
    if (pool_kept() >= bytes)
        return;
    struct arena_totals totals = arenas_total();
    if (totals.surplus <= SLACK || !enter(true))
        return;
    for (uint64_t given = pool_kept(); given < bytes && totals.richest && totals.surplus > SLACK;
         totals = arenas_total())
        given += max_u64(arena_purge(totals.richest, TO_POOL), LEAST_DEBT);
    leave();
}

static void keep_to(uint64_t allowance)
{
    const uint64_t excess = allowance_excess(allowance);
    if (excess == 0 || !enter(false))
        return;
    const uint64_t in_arenas = arenas_total().kept;
    if (in_arenas >= min_u64(excess, LEAST_ALLOWANCE) || pool_kept() < excess) {
        arenas_purge();
        allowance_note_returned(in_arenas);
    }
    allowance_note_returned(pool_shed(allowance_excess(allowance)));
    atomic_store(&paid, all_fresh());
    leave();
}

/* What was taken before these frees must not be paid for with what comes after them. */
void keeper_after_frees(void)
{
    keeper_pay(0);
    keep_to(purgeable_shim_terms().allowance);
}

void keeper_after_large_free(size_t size)
{
    const bool may_recur = allowance_note_freed(size);
    const uint64_t shed = pool_shed(allowance_excess(purgeable_shim_terms().allowance));
    allowance_note_returned(may_recur ? shed : 0);
}

void keeper_purge(void)
{
    if (!enter(true))
        return;
    crowd_flush(false);
    arenas_purge();
    (void)mallctl_arena(MALLCTL_ARENAS_ALL, "purge", NULL, 0);
    pool_sweep(0, NEVER);
    atomic_store(&paid, all_fresh());
    leave();
}

/* jemalloc can only purge a whole arena, so its long runs go by way of the pool. */
static uint64_t purge_some(uint64_t bytes)
{
    if (!keeper_is_managing() || !enter(true))
        return 0;
    const enum destination destination =
        purgeable_shim_terms().calls == CALLS_ANY ? TO_POOL : TO_KERNEL;
    const uint64_t before = atomic_load(&keeper_returned);
    uint64_t given = pool_shed(bytes);
    struct arena *arena;
    /* One round for each arena is enough, and threads may free all the while. */
    for (unsigned rounds = arenas_count();
         rounds > 0 && given < bytes && (arena = arenas_total().richest); rounds--) {
        (void)arena_purge(arena, destination);
        given = atomic_load(&keeper_returned) - before;
        given += pool_shed(saturating_sub(bytes, given));
    }
    leave();
    return given;
}

static bool estimate(struct heap_usage *usage)
{
    const struct arena_totals totals = arenas_total();
    *usage = (struct heap_usage){.active = totals.active + pool_live(),
                                 .kept = totals.kept + pool_kept()};
    return large_is_ours();
}

static void offer(void)
{
    if (!enter(true))
        return;
    arenas_offer();
    pool_sweep(NEVER, 0);
    leave();
}

static void decay(uint64_t offer_after, uint64_t drop_after)
{
    if (!keeper_is_managing() || !enter(false))
        return;
    const uint64_t now = clock_coarse();
    arenas_decay(now, offer_after, drop_after);
    pool_sweep(saturating_sub(now, offer_after), saturating_sub(now, drop_after));
    leave();
}

/*
 * This catches what no call announces: stacks, and memory that was reserved earlier. Fresh pages
 * that were announced have been paid for, and explain the growth that follows within a second.
 */
static bool follow(uint64_t anonymous_rss)
{
    static uint64_t last_rss, last_fresh, expected, expected_since;
    const uint64_t now = clock_coarse(), announced = all_fresh() - last_fresh;
    if (announced >= LEAST_DEBT)
        expected_since = now;
    expected = (now - expected_since < SECOND ? expected : 0) + announced;
    const uint64_t growth = last_rss ? saturating_sub(anonymous_rss, last_rss) : 0;
    const uint64_t unexplained = saturating_sub(growth, expected);
    expected = saturating_sub(expected, growth);

    last_fresh += announced + unexplained;
    const uint64_t kept = pool_kept() + arenas_total().kept;
    keeper_pay(unexplained);
    const struct arena_totals totals = arenas_total();
    last_rss = saturating_sub(anonymous_rss, saturating_sub(kept, pool_kept() + totals.kept));
    return pool_kept() + totals.surplus >= WORTH_WATCHING;
}

static void before_fork(void)
{
    keeper_start();
    pthread_mutex_lock(&lock);
    pool_fork(FORK_PREPARE);
    backend_fork(FORK_PREPARE);
}

static void after_fork_in_parent(void)
{
    backend_fork(FORK_PARENT);
    pool_fork(FORK_PARENT);
    pthread_mutex_unlock(&lock);
}

static void after_fork_in_child(void)
{
    const uint64_t returned = atomic_load(&keeper_returned);
    marks_after_fork();
    backend_fork(FORK_CHILD);
    pool_fork(FORK_CHILD);
    pthread_mutex_unlock(&lock);
    meter_after_fork();
    crowd_after_fork();
    allowance_forget();
    keep_to(ALLOWANCE_LIKE_GLIBCS);
    /* Those pages are still the parent's, and show nothing of what the child needs. */
    allowance_forget();
    atomic_store(&keeper_returned, returned);
}

/* These calls lead back here through preload/atfork.c, so a repeat must not wait. */
void keeper_register(void)
{
    static atomic_flag done = ATOMIC_FLAG_INIT;
    if (atomic_flag_test_and_set(&done))
        return;
    backend_reserve_key();
    meter_start();
    (void)pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);
    purgeable_shim_handle_forks();
}

void keeper_start(void)
{
    int expected = STAGE_NEW;
    if (atomic_load(&stage) != STAGE_NEW ||
        !atomic_compare_exchange_strong(&stage, &expected, STAGE_STARTED))
        return;
    backend_start();
    keeper_register();
}

const struct heap_keeper purgeable_preload_keeper = {.start = keeper_start,
                                                     .gate = gate_fork,
                                                     .allocate = jemalloc_mallocx,
                                                     .deallocate = jemalloc_dallocx,
                                                     .pooled = pool_kept,
                                                     .estimate = estimate,
                                                     .purge = keeper_purge,
                                                     .purge_some = purge_some,
                                                     .returned = &keeper_returned,
                                                     .reused = &keeper_reused,
                                                     .offer = offer,
                                                     .decay = decay,
                                                     .patience = &keeper_patience,
                                                     .follow = follow,
                                                     .unwatched = keeper_after_frees};
