#include "keeper/arenas.h"

#include "control/shim.h"
#include "heap/mallctl.h"
#include "keeper/books.h"
#include "keeper/kernel.h"
#include "keeper/pool.h"
#include "os/clock.h"
#include "os/numbers.h"
#include "os/residency.h"

#define DIRTY "dirty_decay_ms"
#define MUZZY "muzzy_decay_ms"
#define JEMALLOC_DIRTY_DECAY_MS 10000

#define LEAST_POOLED MIB
#define LEAST_ASKED_ABOUT (64 * KIB)
/* Each mapping that an arena makes is larger than its last, up to this. */
#define MOST_MAPPED_AHEAD (16 * MIB)
#define LEAST_OFFER (256 * KIB)

/* A stretch of time, and how many freed bytes have been idle for all of it. */
struct spell {
    uint64_t start;
    uint64_t idle;
};

struct arena {
    _Alignas(64) const _Atomic size_t *_Atomic active_pages; /* jemalloc's own counter. */
    _Atomic int64_t committed;
    _Atomic uint64_t least_kept; /* Since the last decay. */

    /* Under the keeper's lock. */
    struct spell before_offer, before_drop;
    uint64_t offered;
};

/* These are written before the first adoption. */
static extent_hooks_t hooks, *default_hooks;
static unsigned automatic_count;
static size_t page;
static bool overcommits; /* If so, jemalloc's own commit and decommit only fail. */

static struct arena arenas[MALLCTL_ARENAS_ALL];
static atomic_uint adopted_end;
static _Alignas(64) _Atomic uint64_t fresh_bytes;
static THREAD_LOCAL enum destination purging_to;

bool arenas_is_automatic(unsigned index)
{
    return index < automatic_count;
}

struct arena *arenas_find(unsigned index)
{
    return arenas_is_automatic(index) && atomic_load(&arenas[index].active_pages) ? &arenas[index]
                                                                                  : NULL;
}

static unsigned index_of(const struct arena *arena)
{
    return (unsigned)(arena - arenas);
}

static void count_commit(unsigned index, size_t size)
{
    atomic_fetch_add(&arenas[index].committed, (int64_t)size);
    atomic_fetch_add(&fresh_bytes, size);
}

/* The hooks return true for failure. A program may copy them to an arena of its own. */
static void *on_alloc(extent_hooks_t *self, void *address, size_t size, size_t alignment,
                      bool *zero, bool *commit, unsigned index)
{
    (void)self;
    const bool is_for_use = *commit;
    void *extent =
        default_hooks->alloc(default_hooks, address, size, alignment, zero, commit, index);
    if (!extent && is_for_use && pool_try_empty())
        extent = default_hooks->alloc(default_hooks, address, size, alignment, zero, commit, index);
    if (!extent || !arenas_is_automatic(index))
        return extent;
    if (is_for_use)
        count_commit(index, size);
    *commit = is_for_use;
    return extent;
}

static bool on_commit(extent_hooks_t *self, void *address, size_t size, size_t offset,
                      size_t length, unsigned index)
{
    (void)self;
    if (!overcommits && default_hooks->commit(default_hooks, address, size, offset, length, index))
        return true;
    if (arenas_is_automatic(index))
        count_commit(index, length);
    return false;
}

/*
 * The addresses stay jemalloc's. It takes the extent before one that it has split off to be of the
 * same arena, and would corrupt its lists if another's were mapped into a hole there.
 */
static bool donate(char *start, size_t size)
{
    char *const moved = purging_to == TO_POOL && overcommits && size >= LEAST_POOLED
                            ? kernel_move(start, size, NULL, SOURCE_EMPTIED)
                            : NULL;
    if (moved)
        pool_adopt(moved, size);
    return moved != NULL;
}

/* A block may never have been touched. For a short run, the call would cost more than it tells. */
static size_t resident_bytes(const char *start, size_t size)
{
    if (size < LEAST_ASKED_ABOUT || purgeable_shim_terms().calls != CALLS_ANY)
        return size;
    struct residency_batch batch;
    size_t bytes = 0;
    for (size_t offset = 0; offset < size; offset += batch.size) {
        if (!residency_count(start + offset, size - offset, &batch))
            return size;
        bytes += batch.resident;
    }
    return bytes;
}

static bool on_decommit(extent_hooks_t *self, void *address, size_t size, size_t offset,
                        size_t length, unsigned index)
{
    (void)self;
    if (!arenas_is_automatic(index))
        return default_hooks->decommit(default_hooks, address, size, offset, length, index);
    bool (*const drop)(extent_hooks_t *, void *, size_t, size_t, size_t, unsigned) =
        overcommits ? default_hooks->purge_forced : default_hooks->decommit;
    const size_t resident = resident_bytes((char *)address + offset, length);
    /* The pool would keep only the front of a run that has many holes. */
    if (resident < length - length / 4 || !donate((char *)address + offset, length)) {
        if (drop(default_hooks, address, size, offset, length, index))
            return true;
        atomic_fetch_add(&keeper_returned, resident);
    }
    atomic_fetch_sub(&arenas[index].committed, (int64_t)length);
    return false;
}

static bool is_stopped(unsigned index, const char *stage)
{
    ssize_t time;
    return mallctl_read_at("arena", index, stage, &time, sizeof time) && time == STOPPED_DECAY_MS;
}

/* Puts jemalloc's default in the place of the shim's option. Returns false if that was not set. */
static bool restart_decay(const char *option, const char *stage, ssize_t usual)
{
    ssize_t time;
    unsigned count = 0;
    if (!mallctl_read(option, &time, sizeof time) || time != STOPPED_DECAY_MS)
        return false;
    (void)mallctl(option, NULL, NULL, &usual, sizeof usual);
    (void)mallctl_read("arenas.narenas", &count, sizeof count);
    for (unsigned index = 0; index < count; index++) {
        if (is_stopped(index, stage))
            (void)mallctl_set_decay(index, stage, usual);
    }
    return true;
}

bool arenas_start(void)
{
    const bool dirty_was_ours = restart_decay("arenas." DIRTY, DIRTY, JEMALLOC_DIRTY_DECAY_MS);
    return restart_decay("arenas." MUZZY, MUZZY, 0) && dirty_was_ours;
}

bool arenas_prepare(extent_hooks_t *defaults)
{
    unsigned count;
    if (!defaults->purge_forced || !mallctl_read("opt.narenas", &count, sizeof count) ||
        !mallctl_read("arenas.page", &page, sizeof page))
        return false;
    bool zero = false;
    void *const probe = defaults->alloc(defaults, NULL, page, page, &zero, &overcommits, 0);
    if (!probe)
        return false;
    kernel_unmap(probe, page);
    default_hooks = defaults;
    hooks = extent_hooks_from(defaults);
    hooks.alloc = on_alloc;
    hooks.commit = on_commit;
    hooks.decommit = on_decommit;
    automatic_count = (unsigned)min_u64(count, COUNT_OF(arenas));
    return true;
}

static uint64_t active_in(const struct arena *arena)
{
    const _Atomic size_t *const pages = atomic_load(&arena->active_pages);
    /* Relaxed: it is a statistic. */
    return pages ? atomic_load_explicit(pages, memory_order_relaxed) * page : 0;
}

struct arena *arenas_adopt(unsigned index)
{
    const _Atomic size_t *active_pages;
    if (!arenas_is_automatic(index) || mallctl_hooks(index) != default_hooks ||
        !mallctl_refresh() ||
        !mallctl_read_at("experimental.arenas", index, "pactivep", &active_pages,
                         sizeof active_pages))
        return arenas_find(index);
    /* jemalloc 5.3 makes its first arena before it applies oversize_threshold. */
    size_t oversize;
    if (mallctl_read("opt.oversize_threshold", &oversize, sizeof oversize) && oversize == 0)
        (void)mallctl_arena(index, "oversize_threshold", &(size_t){SIZE_MAX}, sizeof(size_t));
    (void)mallctl_arena(index, "retain_grow_limit", &(size_t){MOST_MAPPED_AHEAD}, sizeof(size_t));
    if (!mallctl_set_hooks(index, &hooks))
        return NULL;
    (void)mallctl_set_decay(index, DIRTY, STOPPED_DECAY_MS);
    (void)mallctl_set_decay(index, MUZZY, STOPPED_DECAY_MS);
    atomic_store(&arenas[index].active_pages, active_pages);
    atomic_store(&adopted_end, (unsigned)max_u64(atomic_load(&adopted_end), index + 1));
    return &arenas[index];
}

/* Pages that were mapped before the adoption come into use with no commit, and are counted here. */
static uint64_t kept_in(struct arena *arena)
{
    int64_t committed = atomic_load(&arena->committed);
    const int64_t active = (int64_t)active_in(arena);
    if (committed < active)
        (void)atomic_compare_exchange_strong(&arena->committed, &committed, active);
    return committed > active ? (uint64_t)(committed - active) : 0;
}

void arena_note_use(struct arena *arena, uint64_t bytes)
{
    const uint64_t kept = saturating_sub(kept_in(arena), bytes);
    if (kept < atomic_load(&arena->least_kept))
        atomic_store(&arena->least_kept, kept);
}

uint64_t arenas_fresh(void)
{
    return atomic_load(&fresh_bytes);
}

unsigned arenas_count(void)
{
    return atomic_load(&adopted_end);
}

static struct arena *arenas_end(void)
{
    return arenas + arenas_count();
}

struct arena_totals arenas_total(void)
{
    struct arena_totals totals = {0};
    uint64_t most = 0;
    for (struct arena *arena = arenas, *const end = arenas_end(); arena < end; arena++) {
        const uint64_t active = active_in(arena), kept = kept_in(arena);
        const uint64_t surplus = saturating_sub(kept, active / HOLE_SHARE);
        totals.active += active;
        totals.kept += kept;
        totals.surplus += surplus;
        if (surplus > most) {
            most = surplus;
            totals.richest = arena;
        }
    }
    return totals;
}

uint64_t arena_purge(struct arena *arena, enum destination destination)
{
    const uint64_t kept = kept_in(arena);
    purging_to = destination;
    (void)mallctl_arena(index_of(arena), "purge", NULL, 0);
    purging_to = TO_KERNEL;
    /* Under mlock nothing can be dropped. Such pages must not call for one purge after another. */
    if (kept > 0 && kept_in(arena) >= kept)
        atomic_fetch_sub(&arena->committed, (int64_t)kept);
    arena->before_offer.idle = arena->before_drop.idle = arena->offered = 0;
    return kept;
}

void arenas_purge(void)
{
    for (struct arena *arena = arenas, *const end = arenas_end(); arena < end; arena++) {
        if (kept_in(arena) > 0)
            (void)arena_purge(arena, TO_KERNEL);
    }
}

/* Setting the time to 0 moves every dirty page on to the next stage. A program that has set
 * another time since the adoption keeps it. */
static void offer(struct arena *arena)
{
    const uint64_t kept = kept_in(arena);
    patience_note_offer(&keeper_patience, saturating_sub(kept, arena->offered));
    arena->offered = kept;
    if (arena->offered > 0 && is_stopped(index_of(arena), DIRTY)) {
        (void)mallctl_set_decay(index_of(arena), DIRTY, 0);
        (void)mallctl_set_decay(index_of(arena), DIRTY, STOPPED_DECAY_MS);
    }
}

void arenas_offer(void)
{
    for (struct arena *arena = arenas, *const end = arenas_end(); arena < end; arena++)
        offer(arena);
}

/* Whether most of `bytes` have been idle for `wait`, given the `least` since the last call. */
static bool spell_is_over(struct spell *spell, uint64_t bytes, uint64_t least, uint64_t wait,
                          uint64_t now)
{
    spell->idle = min_u64(spell->idle, least);
    if (spell->idle <= bytes / 2)
        *spell = (struct spell){.start = now, .idle = bytes};
    return bytes > 0 && now - spell->start >= wait;
}

static void decay(struct arena *arena, uint64_t now, uint64_t offer_after, uint64_t drop_after)
{
    const uint64_t kept = kept_in(arena);
    const uint64_t least = min_u64(atomic_exchange(&arena->least_kept, UNLIMITED), kept);
    /* jemalloc reuses offered pages last. */
    patience_note_take_back(&keeper_patience, saturating_sub(arena->offered, least));
    arena->offered = min_u64(arena->offered, least);
    const uint64_t dirty = kept - arena->offered;
    const bool may_offer =
        spell_is_over(&arena->before_offer, dirty, least - arena->offered, offer_after, now);
    if (spell_is_over(&arena->before_drop, kept, least, drop_after, now) &&
        is_stopped(index_of(arena), DIRTY))
        (void)arena_purge(arena, TO_KERNEL);
    else if (may_offer && dirty >= LEAST_OFFER)
        offer(arena);
}

void arenas_decay(uint64_t now, uint64_t offer_after, uint64_t drop_after)
{
    static uint64_t last_turn;
    for (struct arena *arena = arenas, *const end = arenas_end(); arena < end; arena++)
        decay(arena, now, offer_after, drop_after);
    /* jemalloc's own decay moves only when an arena is used, or is told to. */
    if (automatic_count == 0 || now - last_turn >= SECOND) {
        last_turn = now;
        (void)mallctl_arena(MALLCTL_ARENAS_ALL, "decay", NULL, 0);
    }
}
