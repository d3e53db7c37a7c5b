#include "keeper/crowd.h"

#include <sched.h>
#include <stdatomic.h>

#include "heap/mallctl.h"
#include "keeper/backend.h"

struct shared_cache {
    _Alignas(64) atomic_bool busy;
    bool exists;
    unsigned index;
};

static struct shared_cache caches[64];

static bool take(struct shared_cache *cache)
{
    return !atomic_exchange(&cache->busy, true);
}

static void give_back(struct shared_cache *cache)
{
    /* Release: it pairs with the exchange in take. */
    if (cache)
        atomic_store_explicit(&cache->busy, false, memory_order_release);
}

/* NULL if a thread was preempted while it had this processor's. */
static struct shared_cache *borrow(void)
{
    struct shared_cache *const cache = &caches[(unsigned)sched_getcpu() % COUNT_OF(caches)];
    if (!take(cache))
        return NULL;
    if (!cache->exists)
        cache->exists = mallctl_read("tcache.create", &cache->index, sizeof cache->index);
    return cache;
}

static int flag_for(const struct shared_cache *cache)
{
    return cache && cache->exists ? MALLOCX_TCACHE(cache->index) : MALLOCX_TCACHE_NONE;
}

void *crowd_allocate(size_t size, int flags)
{
    struct shared_cache *const cache = borrow();
    void *const block = jemalloc_mallocx(size, flags | flag_for(cache));
    give_back(cache);
    return block;
}

void crowd_free(void *ptr, size_t size)
{
    struct shared_cache *const cache = borrow();
    jemalloc_sdallocx(ptr, size, flag_for(cache));
    give_back(cache);
}

/* jemalloc makes a flushed cache anew at its next use, and aborts if it cannot. */
void crowd_flush(bool wait)
{
    for (struct shared_cache *cache = caches; cache < caches + COUNT_OF(caches); cache++) {
        bool taken;
        while (!(taken = take(cache)) && wait)
            sched_yield();
        if (!taken)
            continue;
        if (cache->exists)
            (void)mallctl("tcache.destroy", NULL, NULL, &cache->index, sizeof cache->index);
        cache->exists = false;
        give_back(cache);
    }
}

/* One that was in use is half changed, and is abandoned. */
void crowd_after_fork(void)
{
    for (struct shared_cache *cache = caches; cache < caches + COUNT_OF(caches); cache++) {
        if (atomic_load(&cache->busy)) {
            cache->exists = false;
            give_back(cache);
        }
    }
}
