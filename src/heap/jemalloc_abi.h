/*
 * jemalloc's header, or else the little of its binary interface that the library uses. The Python
 * package is built where jemalloc is not installed, and may still be run where it is the allocator.
 */
#ifndef HEAP_JEMALLOC_ABI_H
#define HEAP_JEMALLOC_ABI_H

#ifndef WITHOUT_JEMALLOC_HEADER
#include <jemalloc/jemalloc.h>
#else
#include <stdbool.h>
#include <stddef.h>

#define MALLOCX_LG_ALIGN(logarithm) ((int)(logarithm))
#define MALLOCX_TCACHE_NONE (1 << 8)
#define MALLOCX_ARENA(index) (((int)(index) + 1) << 20)
#define MALLCTL_ARENAS_ALL 4096

typedef struct extent_hooks extent_hooks_t;

struct extent_hooks {
    void *(*alloc)(extent_hooks_t *, void *, size_t, size_t, bool *, bool *, unsigned);
    bool (*dalloc)(extent_hooks_t *, void *, size_t, bool, unsigned);
    void (*unused[6])(void);
    bool (*merge)(extent_hooks_t *, void *, size_t, void *, size_t, bool, unsigned);
};

int mallctl(const char *name, void *old_value, size_t *old_size, void *value, size_t size);
void *mallocx(size_t size, int flags);
void dallocx(void *block, int flags);
#endif

#endif
