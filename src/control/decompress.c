#include "control/decompress.h"

#include "base/counters.h"
#include "base/depth.h"
#include "heap/heap.h"
#include "heap/meta.h"
#include "heap/span.h"
#include "reclaim/callbacks.h"
#include "reclaim/reclaim.h"
#include "reclaim/thread.h"

bool purgeable_shim_enter(void)
{
    if (library_depth > 0 || !callbacks_hold_back())
        return false;
    /* A process that only has hits makes no other call that would bring them back. */
    if (!threads_are_watching() && threads_are_in_use())
        threads_retry(clock_coarse());
    return true;
}

void purgeable_shim_leave(void)
{
    callbacks_resume();
}

struct shim_room purgeable_shim_room(void)
{
    if (!setting_is_on(SETTING_RSS_THRESHOLD) && !setting_is_on(SETTING_SYSTEM_PRESSURE))
        return (struct shim_room){0, UNLIMITED, UNLIMITED, UNLIMITED};
    const struct view view = reclaim_view();
    struct heap_usage heap = {0};
    (void)heap_estimate(&heap);
    return (struct shim_room){
        .used = saturating_sub(view.readings.rss.total, heap.kept + span_kept_bytes()),
        .target = min_u64(view.bounds.own.target, view.bounds.system.target),
        .threshold = policy_threshold(&view.bounds),
        .address_limit = setting_is_on(SETTING_SYSTEM_PRESSURE)
                             ? process_address_room(&view.readings.rss).limit
                             : UNLIMITED};
}

void purgeable_shim_drop(purgeable_cache *cache)
{
    purgeable_cache_clear(cache);
    (void)span_purge();
    meta_purge();
}

void purgeable_shim_count_saving(uint64_t nanoseconds)
{
    counter_add(COUNTER_DECOMPRESSIONS_SAVED, 1);
    counter_add(COUNTER_DECOMPRESSION_SAVED_NS, nanoseconds);
}
