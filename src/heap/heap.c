#include "heap/heap.h"

#include <malloc.h>
#include <stdlib.h>

#include "base/settings.h"
#include "heap/arena.h"
#include "heap/jemalloc.h"
#include "heap/keeper.h"
#include "os/clock.h"
#include "os/numbers.h"

#define REST_PER_TRIM 50
#define MEASURE_LASTS (10 * MILLISECOND)

#pragma weak purgeable_preload_keeper
static const struct heap_keeper *const keeper = &purgeable_preload_keeper;

/* tcmalloc leaves malloc_trim to glibc. */
__attribute__((weak)) void MallocExtension_ReleaseFreeMemory(void);

static _Atomic uint64_t last_decay;

/*
 * Held around a purge that is not the keeper's. jemalloc skips the purge of an arena that is being
 * purged already, and a child forked at such a moment would skip them all for the rest of its life.
 */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static uint64_t next_trim;

bool heap_is_shims(void)
{
    return keeper;
}

void heap_start(void)
{
    if (keeper)
        keeper->start();
    void *volatile block = malloc(1);
    free(block);
    (void)jemalloc_is_allocator();
}

static size_t arena_statistic(unsigned index, const char *name)
{
    size_t value;
    return mallctl_read_at("stats.arenas", index, name, &value, sizeof value) ? value : 0;
}

/* jemalloc's page is chosen when it is built, and may be larger than the kernel's. */
static void add_arena_usage(struct heap_usage *usage, unsigned index, size_t page)
{
    const uint64_t active = arena_statistic(index, "pactive") * page;
    usage->active += active;
    usage->kept += (arena_statistic(index, "pdirty") + arena_statistic(index, "pmuzzy")) * page;
    if (active > 0)
        usage->allocated +=
            arena_statistic(index, "small.allocated") + arena_statistic(index, "large.allocated");
}

uint64_t heap_pooled(void)
{
    return keeper ? keeper->pooled() : 0;
}

bool heap_measure(struct heap_usage *usage)
{
    *usage = (struct heap_usage){.kept = heap_pooled()};
    bool counted = false;
    size_t page;
    unsigned count;
    if (!jemalloc_is_allocator() || !mallctl_read("config.stats", &counted, sizeof counted) ||
        !counted || !mallctl_refresh() || !mallctl_read("arenas.page", &page, sizeof page) ||
        !mallctl_read("arenas.narenas", &count, sizeof count))
        return false;
    for (unsigned index = 0; index < count; index++) {
        if (!arena_is_ours(index))
            add_arena_usage(usage, index, page);
    }
    return true;
}

bool heap_estimate(struct heap_usage *usage)
{
    static _Atomic uint64_t last_measured;
    const uint64_t now = clock_coarse();
    if (keeper && now - atomic_load(&last_measured) < MEASURE_LASTS && keeper->estimate(usage))
        return true;
    atomic_store(&last_measured, now);
    return heap_measure(usage);
}

static void trim(bool insist)
{
    const uint64_t start = clock_now();
    if (!insist && start < next_trim)
        return;
    if (MallocExtension_ReleaseFreeMemory)
        MallocExtension_ReleaseFreeMemory();
    (void)malloc_trim(0);
    next_trim = start + (clock_now() - start) * REST_PER_TRIM;
}

void heap_purge(bool insist)
{
    if (keeper)
        keeper->purge();
    /* A program may have a jemalloc of its own even under the shim. */
    pthread_mutex_lock(&lock);
    if (jemalloc_is_allocator())
        (void)mallctl_arena(MALLCTL_ARENAS_ALL, "purge", NULL, 0);
    else
        trim(insist);
    pthread_mutex_unlock(&lock);
}

uint64_t heap_purge_some(uint64_t bytes)
{
    return keeper ? keeper->purge_some(bytes) : 0;
}

uint64_t heap_returned(void)
{
    return keeper ? atomic_load(keeper->returned) : 0;
}

uint64_t heap_reused(void)
{
    return keeper ? atomic_load(keeper->reused) : 0;
}

void heap_offer(void)
{
    if (keeper)
        keeper->offer();
}

uint64_t heap_tending_period(void)
{
    const uint64_t soonest =
        min_u64(setting_duration(SETTING_OFFER_AFTER), setting_duration(SETTING_HEAP_IDLE));
    return clamp_u64(soonest / 4, 10 * MILLISECOND, SECOND);
}

void heap_decay(void)
{
    if (keeper)
        keeper->decay(patience_review(keeper->patience, clock_coarse()),
                      setting_duration(SETTING_HEAP_IDLE));
}

void heap_decay_if_due(void)
{
    const uint64_t now = clock_coarse();
    uint64_t last = atomic_load(&last_decay);
    /* The first call only starts the clock. */
    if (now >= last + heap_tending_period() &&
        atomic_compare_exchange_strong(&last_decay, &last, now) && last != 0)
        heap_decay();
}

void heap_settings_changed(void)
{
    atomic_store(&last_decay, 1);
}

bool heap_follow(uint64_t anonymous_rss)
{
    return keeper && keeper->follow(anonymous_rss);
}

void heap_unwatched(void)
{
    if (keeper)
        keeper->unwatched();
}

/* The arena that jemalloc would make for a new thread; 0 if it would use one that exists. */
static unsigned arena_to_be_made(void)
{
    unsigned count = 0, unmade = 0;
    (void)mallctl_read("opt.narenas", &count, sizeof count);
    for (unsigned index = count; index-- > 0;) {
        unsigned threads;
        if (!mallctl_read_at("stats.arenas", index, "nthreads", &threads, sizeof threads))
            unmade = index;
        else if (threads == 0)
            return 0;
    }
    return unmade;
}

bool heap_make_room_for_thread(void)
{
    if (!jemalloc_is_allocator())
        return true;
    if (!mallctl_refresh())
        return false;
    const unsigned index = arena_to_be_made();
    if (index == 0)
        return true;
    /* Giving it the hooks that it would have anyway makes it. */
    extent_hooks_t *const hooks = mallctl_hooks(index);
    return hooks && mallctl_set_hooks(index, hooks);
}

void heap_take_room(void)
{
    unsigned index;
    if (jemalloc_is_allocator())
        (void)mallctl_read("thread.arena", &index, sizeof index);
}

void heap_gate_fork(enum fork_phase phase)
{
    if (keeper)
        keeper->gate(phase);
}

void heap_fork(enum fork_phase phase)
{
    mutex_fork(&lock, phase);
}
