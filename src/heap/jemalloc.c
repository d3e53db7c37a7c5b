#include "heap/jemalloc.h"

#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>

#include "heap/keeper.h"

#pragma weak purgeable_preload_keeper
static const struct heap_keeper *const keeper = &purgeable_preload_keeper;

/* Being loaded is not enough: some library may have brought it along behind glibc. */
static bool counts_a_malloc(void)
{
    const volatile uint64_t *allocated;
    if (!mallctl || !mallocx || !dallocx ||
        !mallctl_read("thread.allocatedp", &allocated, sizeof allocated))
        return false;
    const uint64_t before = *allocated;
    void *volatile block = malloc(1);
    free(block);
    return *allocated != before;
}

bool jemalloc_is_allocator(void)
{
    enum {
        UNKNOWN,
        YES,
        NO
    };
    static atomic_int answer;
    /* The shim is spared the question, since the first call to jemalloc's controls is slow. */
    if (atomic_load(&answer) == UNKNOWN)
        atomic_store(&answer, keeper || counts_a_malloc() ? YES : NO);
    return atomic_load(&answer) == YES;
}

void *jemalloc_allocate_unmetered(size_t size, int flags)
{
    return keeper ? keeper->allocate(size, flags) : mallocx(size, flags);
}

void jemalloc_free_unmetered(void *ptr, int flags)
{
    if (keeper)
        keeper->deallocate(ptr, flags);
    else
        dallocx(ptr, flags);
}
