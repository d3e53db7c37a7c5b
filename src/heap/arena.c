#include "heap/arena.h"

#include <errno.h>
#include <sys/types.h>

#include "heap/mallctl.h"
#include "os/pages.h"

struct arena {
    atomic_uint index; /* 0, which is always one of the program's, until it is made. */
    ssize_t decay_ms;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct arena page_arena = {.decay_ms = 0};
static struct arena meta_arena = {.decay_ms = -1};

/* jemalloc's own hooks but for `alloc`. Written once, under the lock. */
static extent_hooks_t hooks;
static extent_hooks_t *default_hooks;

/* Marking whole mappings, and not each allocation, keeps them from splitting. */
static void *map_extent(extent_hooks_t *self, void *address, size_t size, size_t alignment,
                        bool *zero, bool *commit, unsigned index)
{
    (void)self;
    void *const extent =
        default_hooks->alloc(default_hooks, address, size, alignment, zero, commit, index);
    if (extent)
        pages_refuse_huge(extent, size);
    return extent;
}

static unsigned create(ssize_t decay_ms)
{
    unsigned index;
    if (!mallctl_read("arenas.create", &index, sizeof index))
        return 0;
    if (!default_hooks) {
        char name[64];
        (void)snprintf(name, sizeof name, "arena.%u.extent_hooks", index);
        if (!mallctl_read(name, &default_hooks, sizeof(extent_hooks_t *)))
            return 0;
        hooks = *default_hooks;
        hooks.alloc = map_extent;
    }
    extent_hooks_t *ours = &hooks;
    ssize_t at_once = 0;
    const bool ready = mallctl_arena(index, "extent_hooks", &ours, sizeof(extent_hooks_t *)) &&
                       mallctl_arena(index, "dirty_decay_ms", &decay_ms, sizeof decay_ms) &&
                       mallctl_arena(index, "muzzy_decay_ms", &at_once, sizeof at_once);
    return ready ? index : 0;
}

static void *allocate(struct arena *arena, size_t size, int flags)
{
    const int saved = errno;
    if (atomic_load(&arena->index) == 0) {
        pthread_mutex_lock(&lock);
        if (atomic_load(&arena->index) == 0)
            atomic_store(&arena->index, create(arena->decay_ms));
        pthread_mutex_unlock(&lock);
    }
    const unsigned index = atomic_load(&arena->index);
    void *const memory =
        index ? mallocx(size, flags | MALLOCX_ARENA(index) | MALLOCX_TCACHE_NONE) : NULL;
    errno = saved;
    return memory;
}

static void deallocate(void *memory)
{
    const int saved = errno;
    dallocx(memory, MALLOCX_TCACHE_NONE);
    errno = saved;
}

void *meta_alloc(size_t size)
{
    return allocate(&meta_arena, size, MALLOCX_ZERO);
}

void *meta_alloc_aligned(size_t size, size_t alignment)
{
    return allocate(&meta_arena, size, MALLOCX_ZERO | MALLOCX_LG_ALIGN(__builtin_ctzl(alignment)));
}

void meta_free(void *record)
{
    if (record)
        deallocate(record);
}

void meta_purge(void)
{
    const unsigned index = atomic_load(&meta_arena.index);
    if (index == 0)
        return;
    /* A child that was forked in the middle of a purge could never purge the arena again. */
    pthread_mutex_lock(&lock);
    (void)mallctl_arena(index, "purge", NULL, 0);
    pthread_mutex_unlock(&lock);
}

void *arena_alloc_pages(size_t size)
{
    return allocate(&page_arena, size, MALLOCX_LG_ALIGN(__builtin_ctzl(page_size())));
}

void arena_free_pages(void *pages)
{
    deallocate(pages);
}

bool arena_is_ours(unsigned index)
{
    return index != 0 &&
           (index == atomic_load(&page_arena.index) || index == atomic_load(&meta_arena.index));
}

void arena_fork(enum fork_phase phase)
{
    mutex_fork(&lock, phase);
}
