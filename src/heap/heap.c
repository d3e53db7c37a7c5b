#include "heap/heap.h"

#include <sys/types.h>

#include "base/settings.h"
#include "heap/arena.h"
#include "heap/mallctl.h"
#include "os/clock.h"
#include "os/numbers.h"
#include "os/pages.h"

#define NO_DECAY ((ssize_t)-1)

static atomic_bool managed;

/* The settings that jemalloc was last told of. Telling it again would purge. */
static _Atomic uint64_t applied_offer_after, applied_heap_idle;

/* Calls `visit` on each arena of the program's that is in use. */
static void each_arena(void (*visit)(unsigned index, void *context), void *context)
{
    unsigned count = 0;
    (void)mallctl_read("arenas.narenas", &count, sizeof count);
    for (unsigned index = 0; index < count; index++) {
        if (!arena_is_ours(index))
            visit(index, context);
    }
}

struct decay {
    const char *stage;
    ssize_t milliseconds;
};

static void set_arena_decay(unsigned index, void *context)
{
    struct decay *const decay = context;
    (void)mallctl_arena(index, decay->stage, &decay->milliseconds, sizeof decay->milliseconds);
}

/* Sets a stage in every arena, present and future, unless the user's MALLOC_CONF has set it. */
static void set_decay(const char *stage, ssize_t shim_default, ssize_t milliseconds)
{
    char name[64];
    ssize_t option;
    (void)snprintf(name, sizeof name, "opt.%s", stage);
    if (!mallctl_read(name, &option, sizeof option) || option != shim_default)
        return;
    (void)snprintf(name, sizeof name, "arenas.%s", stage);
    (void)mallctl(name, NULL, NULL, &milliseconds, sizeof milliseconds);
    each_arena(set_arena_decay, &(struct decay){stage, milliseconds});
}

static ssize_t decay_for(uint64_t nanoseconds)
{
    return nanoseconds == NEVER ? NO_DECAY : (ssize_t)(nanoseconds / MILLISECOND);
}

static void apply_settings(void)
{
    const uint64_t offer_after = setting_duration(SETTING_OFFER_AFTER);
    const uint64_t heap_idle = setting_duration(SETTING_HEAP_IDLE);
    /* At 0 jemalloc would skip the offer and drop the pages. */
    const uint64_t dirty = min_u64(max_u64(offer_after, MILLISECOND), heap_idle);
    const uint64_t muzzy = heap_idle == NEVER ? NEVER : heap_idle - dirty;
    set_decay("muzzy_decay_ms", HEAP_MUZZY_DECAY_MS, decay_for(muzzy));
    set_decay("dirty_decay_ms", HEAP_DIRTY_DECAY_MS, decay_for(dirty));
}

void heap_settings_changed(void)
{
    if (!atomic_load(&managed))
        return;
    const uint64_t offer_after = setting_duration(SETTING_OFFER_AFTER);
    const uint64_t heap_idle = setting_duration(SETTING_HEAP_IDLE);
    const bool new_offer_after = atomic_exchange(&applied_offer_after, offer_after) != offer_after;
    const bool new_heap_idle = atomic_exchange(&applied_heap_idle, heap_idle) != heap_idle;
    if (new_offer_after || new_heap_idle)
        apply_settings();
}

void heap_manage(void)
{
    atomic_store(&applied_offer_after, setting_info(SETTING_OFFER_AFTER)->initial.number);
    atomic_store(&applied_heap_idle, setting_info(SETTING_HEAP_IDLE)->initial.number);
    atomic_store(&managed, true);
    heap_settings_changed();
}

static size_t arena_statistic(unsigned index, const char *statistic)
{
    char name[64];
    size_t value;
    (void)snprintf(name, sizeof name, "stats.arenas.%u.%s", index, statistic);
    return mallctl_read(name, &value, sizeof value) ? value : 0;
}

static void add_arena_usage(unsigned index, void *context)
{
    struct heap_usage *const usage = context;
    const size_t active = arena_statistic(index, "pactive");
    usage->active += active * page_size();
    usage->kept +=
        (arena_statistic(index, "pdirty") + arena_statistic(index, "pmuzzy")) * page_size();
    if (active > 0)
        usage->allocated +=
            arena_statistic(index, "small.allocated") + arena_statistic(index, "large.allocated");
}

bool heap_measure(struct heap_usage *usage)
{
    *usage = (struct heap_usage){0};
    bool counted = false;
    uint64_t epoch = 1;
    if (!mallctl_read("config.stats", &counted, sizeof counted) || !counted ||
        mallctl("epoch", NULL, NULL, &epoch, sizeof epoch) != 0)
        return false;
    each_arena(add_arena_usage, usage);
    return true;
}

void heap_purge(void)
{
    (void)mallctl_arena(MALLCTL_ARENAS_ALL, "purge", NULL, 0);
}

void heap_offer(void)
{
    if (!atomic_load(&managed))
        return;
    /* Setting the time to 0 moves every dirty page on to the next stage. */
    set_decay("dirty_decay_ms", HEAP_DIRTY_DECAY_MS, 0);
    apply_settings();
}

void heap_decay(void)
{
    if (atomic_load(&managed))
        (void)mallctl_arena(MALLCTL_ARENAS_ALL, "decay", NULL, 0);
}
