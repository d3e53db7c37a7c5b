/* Typed calls to jemalloc's control interface. */
#ifndef HEAP_MALLCTL_H
#define HEAP_MALLCTL_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/types.h>

#include "heap/jemalloc_abi.h"

static inline bool mallctl_read(const char *name, void *value, size_t size)
{
    return mallctl(name, value, &size, NULL, 0) == 0;
}

/* Brings the statistics up to date, and with them the list of arenas that have any. */
static inline bool mallctl_refresh(void)
{
    return mallctl("epoch", NULL, NULL, &(uint64_t){1}, sizeof(uint64_t)) == 0;
}

/* Reads "<group>.<index>.<name>". */
static inline bool mallctl_read_at(const char *group, unsigned index, const char *name, void *value,
                                   size_t size)
{
    char path[64];
    (void)snprintf(path, sizeof path, "%s.%u.%s", group, index, name);
    return mallctl_read(path, value, size);
}

/* Writes "arena.<index>.<name>", or runs it if `value` is NULL. */
static inline bool mallctl_arena(unsigned index, const char *name, void *value, size_t size)
{
    char path[64];
    (void)snprintf(path, sizeof path, "arena.%u.%s", index, name);
    return mallctl(path, NULL, NULL, value, size) == 0;
}

/* NULL if there is no such arena. */
static inline extent_hooks_t *mallctl_hooks(unsigned index)
{
    extent_hooks_t *hooks;
    return mallctl_read_at("arena", index, "extent_hooks", &hooks, sizeof(extent_hooks_t *)) ? hooks
                                                                                             : NULL;
}

static inline bool mallctl_set_hooks(unsigned index, extent_hooks_t *hooks)
{
    return mallctl_arena(index, "extent_hooks", &hooks, sizeof(extent_hooks_t *));
}

/* `stage` is "dirty_decay_ms" or "muzzy_decay_ms". */
static inline bool mallctl_set_decay(unsigned index, const char *stage, ssize_t milliseconds)
{
    return mallctl_arena(index, stage, &milliseconds, sizeof milliseconds);
}

static inline bool extent_merge(extent_hooks_t *self, void *first, size_t first_size, void *second,
                                size_t second_size, bool committed, unsigned index)
{
    (void)self, (void)first, (void)first_size, (void)second, (void)second_size;
    (void)committed, (void)index;
    return false;
}

/*
 * jemalloc's own hooks, to build others on. Its `merge` has nothing to do on Linux, but when it is
 * called as a hook it sets up a thread that has so far only freed, under a lock that this needs.
 */
static inline extent_hooks_t extent_hooks_from(const extent_hooks_t *defaults)
{
    extent_hooks_t hooks = *defaults;
    hooks.merge = extent_merge;
    return hooks;
}

/* Returns the new arena's number, and jemalloc's own hooks; or 0. */
static inline unsigned mallctl_create_arena(extent_hooks_t **default_hooks)
{
    unsigned index;
    if (!mallctl_read("arenas.create", &index, sizeof index))
        return 0;
    *default_hooks = mallctl_hooks(index);
    return *default_hooks ? index : 0;
}

/*
 * Makes an arena that holds no memory of its own: each block comes from the `alloc` hook and goes
 * straight back to `dalloc`. The former must refuse what extent_is_for_stock describes.
 */
static inline bool mallctl_make_passthrough(unsigned index, extent_hooks_t *hooks)
{
    /* With this, which is new in 5.3, a free does not wait for another thread's purge to end. */
    (void)mallctl_arena(index, "oversize_threshold", &(size_t){1}, sizeof(size_t));
    (void)mallctl_arena(index, "dss", &(const char *){"disabled"}, sizeof(const char *));
    return mallctl_set_hooks(index, hooks) && mallctl_set_decay(index, "dirty_decay_ms", 0) &&
           mallctl_set_decay(index, "muzzy_decay_ms", 0);
}

/*
 * jemalloc first asks its `alloc` hook for more than it needs, uncommitted, to keep the rest. If
 * that is refused, it asks for exactly the block, committed.
 */
static inline bool extent_is_for_stock(const void *address, bool commit)
{
    return address || !commit;
}

#endif
