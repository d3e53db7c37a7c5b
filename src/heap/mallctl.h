/* Typed calls to jemalloc's control interface. */
#ifndef HEAP_MALLCTL_H
#define HEAP_MALLCTL_H

#include <jemalloc/jemalloc.h>
#include <stdbool.h>
#include <stdio.h>

static inline bool mallctl_read(const char *name, void *value, size_t size)
{
    return mallctl(name, value, &size, NULL, 0) == 0;
}

/* Writes "arena.<index>.<name>", or runs it if `value` is NULL. */
static inline bool mallctl_arena(unsigned index, const char *name, void *value, size_t size)
{
    char path[64];
    (void)snprintf(path, sizeof path, "arena.%u.%s", index, name);
    return mallctl(path, NULL, NULL, value, size) == 0;
}

#endif
