#include "cache/storage/notices.h"

#include "reclaim/objects.h"

void notices_add(struct storage *storage, struct location at)
{
    struct segment *const segment = at.segment;
    const uint32_t offset = location_offset(at);
    if (segment->notices++ == 0) {
        segment->first_notice = offset;
        TAILQ_INSERT_TAIL(&storage->noticed, segment, notice_link);
    } else {
        entry_set_link(segment_entry(segment, segment->last_notice), LINK_NOTICE,
                       offset >> segment->shift);
    }
    segment->last_notice = offset;
    storage->notice_count++;
}

void notices_promise(struct storage *storage, uint64_t bytes)
{
    storage->pending_objects += bytes;
    objects_add_pending(bytes);
}

/* A forked child has forgotten the promises that were made before. */
void notices_withdraw(struct storage *storage, uint64_t bytes)
{
    if (bytes > 0)
        notices_promise(storage, -min_u64(bytes, storage->pending_objects));
}

struct location notices_take(struct storage *storage)
{
    if (storage->lost_notices > 0) {
        storage->lost_notices--;
        return (struct location){0};
    }
    struct segment *const segment = TAILQ_FIRST(&storage->noticed);
    const struct location taken = {segment, segment_entry(segment, segment->first_notice)};
    segment->first_notice = entry_link(taken.entry, LINK_NOTICE) << segment->shift;
    if (--segment->notices == 0)
        TAILQ_REMOVE(&storage->noticed, segment, notice_link);
    storage->notice_count--;
    storage_begin_visit(storage, segment);
    return taken;
}

void notices_finish(struct storage *storage, struct location taken, uint64_t promised)
{
    if (!taken.segment)
        return;
    notices_withdraw(storage, promised);
    storage_end_visit(storage, taken.segment);
    /* A collection may have passed it over meanwhile. */
    if (!segment_is_in_use(taken.segment))
        storage->uncollected += taken.segment->pending;
}
