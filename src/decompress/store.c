#include "decompress/store.h"

#include <stdatomic.h>
#include <string.h>

#include "control/decompress.h"
#include "os/clock.h"

#define READING_LASTS (20 * MILLISECOND)

static purgeable_cache *_Atomic cache;
static _Atomic uint64_t spare_room, whole_room, read_at;

/* Other libraries' constructors may decompress before the library has read its settings. */
static atomic_bool has_started;

__attribute__((constructor)) static void start(void)
{
    atomic_store(&has_started, true);
}

static bool enter(void)
{
    return atomic_load(&has_started) && purgeable_shim_enter();
}

bool store_exists(void)
{
    return atomic_load(&cache) != NULL;
}

bool store_get(uint64_t key, purgeable_ref *ref)
{
    if (!store_exists() || !enter())
        return false;
    const bool found = purgeable_cache_get(atomic_load(&cache), &key, sizeof key, ref);
    purgeable_shim_leave();
    return found;
}

static bool create(void)
{
    purgeable_cache *none = NULL, *const created = purgeable_cache_create("decompression");
    if (!atomic_compare_exchange_strong(&cache, &none, created))
        purgeable_cache_destroy(created);
    return store_exists();
}

static bool write_out(purgeable_build *build, const void *key, size_t key_size, void *context)
{
    (void)key;
    (void)key_size;
    const struct draft *const draft = context;
    struct transcript *const transcript =
        purgeable_build_reserve(build, sizeof *transcript + draft_size(draft), 0);
    if (!transcript)
        return false;
    *transcript = (struct transcript){draft->origin, draft->nanoseconds, draft_size(draft)};
    if (draft->size > 0)
        memcpy(transcript->steps, draft->steps, draft->size);
    if (draft->last_call)
        step_write(transcript->steps + draft->size, draft->last_call, draft->last_answer);
    purgeable_build_set_time(build, draft->nanoseconds);
    return true;
}

void store_put(uint64_t key, const struct draft *draft)
{
    if (!enter())
        return;
    if (store_exists() || create())
        (void)purgeable_cache_put_built(atomic_load(&cache), &key, sizeof key, write_out,
                                        (void *)draft);
    purgeable_shim_leave();
}

static void read_room(void)
{
    const uint64_t now = clock_coarse();
    if (now < atomic_load(&read_at) + READING_LASTS || !enter())
        return;
    uint64_t own = 0;
    if (store_exists())
        (void)purgeable_cache_stat(atomic_load(&cache), "memory_bytes", &own);
    const struct shim_room room = purgeable_shim_room();
    atomic_store(&spare_room, saturating_sub(room.target, room.used));
    atomic_store(&whole_room, saturating_sub(room.threshold, saturating_sub(room.used, own)));
    atomic_store(&read_at, now);
    purgeable_shim_leave();
}

uint64_t store_spare_room(void)
{
    read_room();
    return atomic_load(&spare_room);
}

uint64_t store_whole_room(void)
{
    read_room();
    return atomic_load(&whole_room);
}
