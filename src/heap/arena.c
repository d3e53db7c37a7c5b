#include "heap/arena.h"

#include <errno.h>

#include "heap/jemalloc.h"
#include "os/pages.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_uint arena; /* 0, which is always one of the program's, until it is made. */

/* Written once, under the lock. */
static extent_hooks_t hooks;
static extent_hooks_t *default_hooks;

/* Nothing is ever committed afresh, which under strict overcommit would be a new mapping that had
 * forgotten to refuse huge pages. */
static void *map_extent(extent_hooks_t *self, void *address, size_t size, size_t alignment,
                        bool *zero, bool *commit, unsigned index)
{
    (void)self;
    if (extent_is_for_stock(address, *commit))
        return NULL;
    void *const extent =
        default_hooks->alloc(default_hooks, address, size, alignment, zero, commit, index);
    if (extent)
        pages_refuse_huge(extent, size);
    return extent;
}

static bool unmap_extent(extent_hooks_t *self, void *address, size_t size, bool committed,
                         unsigned index)
{
    (void)self, (void)committed, (void)index;
    pages_unmap(address, size);
    return false;
}

static unsigned create(void)
{
    const unsigned index = mallctl_create_arena(&default_hooks);
    if (index == 0)
        return 0;
    hooks = extent_hooks_from(default_hooks);
    hooks.alloc = map_extent;
    hooks.dalloc = unmap_extent;
    return mallctl_make_passthrough(index, &hooks) ? index : 0;
}

static void *from_jemalloc(size_t size)
{
    const int saved = errno;
    if (atomic_load(&arena) == 0) {
        pthread_mutex_lock(&lock);
        if (atomic_load(&arena) == 0)
            atomic_store(&arena, create());
        pthread_mutex_unlock(&lock);
    }
    const unsigned index = atomic_load(&arena);
    const int flags = MALLOCX_LG_ALIGN(__builtin_ctzl(page_size())) | MALLOCX_TCACHE_NONE;
    void *const pages =
        index ? jemalloc_allocate_unmetered(size, flags | MALLOCX_ARENA(index)) : NULL;
    errno = saved;
    return pages;
}

void *arena_alloc_pages(size_t size)
{
    if (jemalloc_is_allocator())
        return from_jemalloc(size);
    void *const pages = pages_map(size, page_size());
    if (pages)
        pages_refuse_huge(pages, size);
    return pages;
}

void arena_free_pages(void *pages, size_t size)
{
    const int saved = errno;
    if (jemalloc_is_allocator())
        jemalloc_free_unmetered(pages, MALLOCX_TCACHE_NONE);
    else
        pages_unmap(pages, size);
    errno = saved;
}

bool arena_is_ours(unsigned index)
{
    return index != 0 && index == atomic_load(&arena);
}

void arena_fork(enum fork_phase phase)
{
    mutex_fork(&lock, phase);
}
