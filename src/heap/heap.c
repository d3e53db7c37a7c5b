/*
 * jemalloc has no age for a freed page, and no way to release some of an arena's pages and keep
 * the rest. So each arena's pages go together, once most of them have been idle for long enough:
 *
 *   - They are offered when even all that the arena has handed out since could not have used half
 *     of them. Writing to an offered page is slow, so pages in regular use must never be offered.
 *   - They are dropped when every look has found at least half of them free. That may be wrong
 *     about pages that are used between looks, but only once in each `heap_idle`, and it also
 *     catches a busy program that reuses a few pages and leaves the rest.
 */
#include "heap/heap.h"

#include <sys/types.h>

#include "base/settings.h"
#include "heap/arena.h"
#include "heap/mallctl.h"
#include "os/clock.h"
#include "os/numbers.h"
#include "os/pages.h"

#define DIRTY "dirty_decay_ms"
#define MUZZY "muzzy_decay_ms"
#define JEMALLOC_DIRTY_DECAY_MS 10000

/* A stretch of time, and how many freed bytes have been idle for all of it. */
struct spell {
    uint64_t start;
    uint64_t idle;
};

struct history {
    struct spell before_offer, before_drop;
    uint64_t handed_out;
};

static atomic_bool managed;
static _Atomic uint64_t last_decay;

/*
 * Held around every purge. jemalloc skips the purge of an arena that is being purged already, and
 * a child forked at such a moment would skip them all for the rest of its life.
 */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct history histories[MALLCTL_ARENAS_ALL];

/* This clock, which jemalloc uses too, needs no system call on any machine. */
static uint64_t coarse_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

static bool refresh_statistics(void)
{
    uint64_t epoch = 1;
    return mallctl("epoch", NULL, NULL, &epoch, sizeof epoch) == 0;
}

/* Reads "<group>.<index>.<name>", which is 64 bits wide, or returns 0. */
static uint64_t read_number(const char *group, unsigned index, const char *name)
{
    char path[64];
    uint64_t value;
    (void)snprintf(path, sizeof path, "%s.%u.%s", group, index, name);
    return mallctl_read(path, &value, sizeof value) ? value : 0;
}

static uint64_t arena_bytes(unsigned index, const char *pages)
{
    return read_number("stats.arenas", index, pages) * page_size();
}

/* Calls `visit` on each arena of the program's. */
static void each_arena(void (*visit)(unsigned index, void *context), void *context)
{
    unsigned count = 0;
    (void)mallctl_read("arenas.narenas", &count, sizeof count);
    for (unsigned index = 0; index < count && index < COUNT_OF(histories); index++) {
        if (!arena_is_ours(index))
            visit(index, context);
    }
}

/* Adds up a count times a size, over one kind of size class. Each name is that of class 0. */
static uint64_t sum_classes(unsigned index, const char *classes_name, const char *count_name,
                            const char *size_name)
{
    unsigned classes;
    size_t count_key[6], size_key[4];
    if (!mallctl_read(classes_name, &classes, sizeof classes) ||
        mallctlnametomib(count_name, count_key, &(size_t){COUNT_OF(count_key)}) != 0 ||
        mallctlnametomib(size_name, size_key, &(size_t){COUNT_OF(size_key)}) != 0)
        return 0;
    count_key[2] = index;
    uint64_t total = 0, count, size;
    size_t width = sizeof count;
    for (unsigned number = 0; number < classes; number++) {
        count_key[4] = size_key[2] = number;
        if (mallctlbymib(count_key, COUNT_OF(count_key), &count, &width, NULL, 0) == 0 && count &&
            mallctlbymib(size_key, COUNT_OF(size_key), &size, &width, NULL, 0) == 0)
            total += count * size;
    }
    return total;
}

/* The bytes of all the slabs and large blocks that the arena has ever made. */
static uint64_t bytes_handed_out(unsigned index)
{
    return sum_classes(index, "arenas.nbins", "stats.arenas.0.bins.0.nslabs",
                       "arenas.bin.0.slab_size") +
           sum_classes(index, "arenas.nlextents", "stats.arenas.0.lextents.0.nmalloc",
                       "arenas.lextent.0.size");
}

static bool is_stopped(unsigned index, const char *stage)
{
    return read_number("arena", index, stage) == HEAP_STOPPED_DECAY_MS;
}

static void set_decay(unsigned index, const char *stage, ssize_t milliseconds)
{
    (void)mallctl_arena(index, stage, &milliseconds, sizeof milliseconds);
}

/* Setting the time to 0 moves every dirty page on to the next stage. */
static void offer_arena(unsigned index, void *unused)
{
    (void)unused;
    if (is_stopped(index, DIRTY)) {
        set_decay(index, DIRTY, 0);
        set_decay(index, DIRTY, HEAP_STOPPED_DECAY_MS);
    }
}

/* A user who sets one decay time gets jemalloc's decay, with its own default for the other. */
static bool follow_users_decay(unsigned index)
{
    const bool dirty_stopped = is_stopped(index, DIRTY), muzzy_stopped = is_stopped(index, MUZZY);
    if (dirty_stopped && muzzy_stopped)
        return false;
    if (dirty_stopped)
        set_decay(index, DIRTY, JEMALLOC_DIRTY_DECAY_MS);
    if (muzzy_stopped)
        set_decay(index, MUZZY, 0);
    (void)mallctl_arena(index, "decay", NULL, 0);
    return true;
}

/* Whether most of the bytes now `kept` have been idle for `wait`. If so, the caller moves them. */
static bool spell_is_over(struct spell *spell, uint64_t kept, uint64_t reused, uint64_t wait,
                          uint64_t now)
{
    spell->idle = min_u64(saturating_sub(spell->idle, reused), kept);
    if (spell->idle <= kept / 2)
        *spell = (struct spell){.start = now, .idle = kept};
    if (kept == 0 || now - spell->start < wait)
        return false;
    spell->idle = 0;
    return true;
}

static void decay_arena(unsigned index, void *now_pointer)
{
    const uint64_t now = *(const uint64_t *)now_pointer;
    struct history *const history = &histories[index];
    const uint64_t dirty = arena_bytes(index, "pdirty");
    const uint64_t kept = dirty + arena_bytes(index, "pmuzzy");
    if (kept > 0 && follow_users_decay(index))
        return;

    const uint64_t handed_out = dirty > 0 ? bytes_handed_out(index) : history->handed_out;
    const bool offer =
        spell_is_over(&history->before_offer, dirty, handed_out - history->handed_out,
                      setting_duration(SETTING_OFFER_AFTER), now);
    history->handed_out = handed_out;
    if (spell_is_over(&history->before_drop, kept, 0, setting_duration(SETTING_HEAP_IDLE), now))
        (void)mallctl_arena(index, "purge", NULL, 0);
    else if (offer)
        offer_arena(index, NULL);
}

static void decay_and_unlock(void)
{
    uint64_t now = coarse_now();
    atomic_store(&last_decay, now);
    if (refresh_statistics())
        each_arena(decay_arena, &now);
    pthread_mutex_unlock(&lock);
}

void heap_decay(void)
{
    if (!atomic_load(&managed))
        return;
    pthread_mutex_lock(&lock);
    decay_and_unlock();
}

void heap_decay_if_due(void)
{
    const uint64_t soonest =
        min_u64(setting_duration(SETTING_OFFER_AFTER), setting_duration(SETTING_HEAP_IDLE));
    const uint64_t period = clamp_u64(soonest / 4, 10 * MILLISECOND, SECOND);
    const uint64_t now = coarse_now(), last = atomic_load(&last_decay);
    /* The first call only starts the clock, so that a short run never pays for statistics. */
    if (last == 0)
        atomic_store(&last_decay, now);
    else if (now >= last + period && pthread_mutex_trylock(&lock) == 0)
        decay_and_unlock();
}

void heap_settings_changed(void)
{
    atomic_store(&last_decay, 1);
}

void heap_manage(void)
{
    if (atomic_load(&managed) || atomic_exchange(&managed, true))
        return;
    /* jemalloc 5.3 makes its first arena before it applies oversize_threshold. */
    size_t oversize;
    if (mallctl_read("opt.oversize_threshold", &oversize, sizeof oversize) && oversize == 0)
        (void)mallctl_arena(0, "oversize_threshold", &(size_t){SIZE_MAX}, sizeof(size_t));
}

static void add_arena_usage(unsigned index, void *context)
{
    struct heap_usage *const usage = context;
    const uint64_t active = arena_bytes(index, "pactive");
    usage->active += active;
    usage->kept += arena_bytes(index, "pdirty") + arena_bytes(index, "pmuzzy");
    if (active > 0)
        usage->allocated += read_number("stats.arenas", index, "small.allocated") +
                            read_number("stats.arenas", index, "large.allocated");
}

bool heap_measure(struct heap_usage *usage)
{
    *usage = (struct heap_usage){0};
    bool counted = false;
    if (!mallctl_read("config.stats", &counted, sizeof counted) || !counted ||
        !refresh_statistics())
        return false;
    each_arena(add_arena_usage, usage);
    return true;
}

void heap_purge(void)
{
    pthread_mutex_lock(&lock);
    (void)mallctl_arena(MALLCTL_ARENAS_ALL, "purge", NULL, 0);
    pthread_mutex_unlock(&lock);
}

void heap_offer(void)
{
    if (!atomic_load(&managed))
        return;
    pthread_mutex_lock(&lock);
    each_arena(offer_arena, NULL);
    pthread_mutex_unlock(&lock);
}

/* The arena that jemalloc would make for a new thread; 0 if it would use one that exists. */
static unsigned arena_to_be_made(void)
{
    unsigned count = 0, unmade = 0;
    (void)mallctl_read("opt.narenas", &count, sizeof count);
    for (unsigned index = count; index-- > 0;) {
        char name[64];
        unsigned threads;
        (void)snprintf(name, sizeof name, "stats.arenas.%u.nthreads", index);
        if (!mallctl_read(name, &threads, sizeof threads))
            unmade = index;
        else if (threads == 0)
            return 0;
    }
    return unmade;
}

bool heap_make_room_for_thread(void)
{
    if (!refresh_statistics())
        return false;
    const unsigned index = arena_to_be_made();
    if (index == 0)
        return true;
    /* Giving it the hooks that it would have anyway makes it. */
    char name[64];
    extent_hooks_t *hooks;
    (void)snprintf(name, sizeof name, "arena.%u.extent_hooks", index);
    return mallctl_read(name, &hooks, sizeof(extent_hooks_t *)) &&
           mallctl_arena(index, "extent_hooks", &hooks, sizeof(extent_hooks_t *));
}

void heap_take_room(void)
{
    unsigned index;
    (void)mallctl_read("thread.arena", &index, sizeof index);
}

void heap_fork(enum fork_phase phase)
{
    mutex_fork(&lock, phase);
}
