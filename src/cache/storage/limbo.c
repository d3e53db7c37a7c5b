#include "cache/storage/limbo.h"

#include "reclaim/source.h"
#include "reclaim/stamp.h"

#define SEGMENTS_A_TURN 64

static void enter(struct storage *storage, struct segment *segment)
{
    TAILQ_INSERT_TAIL(&storage->limbo, segment, limbo_link);
    storage->limbo_length++;
    storage->pending += segment->pending;
    segment->in_limbo = true;
}

static void leave(struct storage *storage, struct segment *segment)
{
    TAILQ_REMOVE(&storage->limbo, segment, limbo_link);
    storage->limbo_length--;
    storage->pending -= segment->pending;
    segment->in_limbo = false;
}

static void set_pending(struct storage *storage, struct segment *segment, uint64_t bytes)
{
    if (bytes != segment->pending)
        source_add_pending(bytes - segment->pending);
    storage->pending += bytes - segment->pending;
    segment->pending = bytes;
}

void limbo_add(struct storage *storage, struct segment *segment, uint64_t bytes)
{
    segment->epoch = domain_end_epoch(storage->domain);
    if (!segment->in_limbo)
        enter(storage, segment);
    set_pending(storage, segment, segment->pending + bytes);
    storage->uncollected += bytes;
    storage->has_deferred_work = true;
}

void limbo_retire(struct storage *storage, struct segment *segment)
{
    const uint64_t bytes = segment_bytes(segment, segment->wanted);
    segment->state = SEGMENT_RETIRED;
    segment->wanted = 0;
    directory_set_stripe(storage->directory, segment, storage->stripe);
    limbo_add(storage, segment, bytes);
}

void limbo_close(struct storage *storage, struct segment *segment)
{
    storage_set_access(storage, segment, ACCESS_CLOSING);
    limbo_add(storage, segment, 0);
}

void limbo_transfer(struct storage *from, struct storage *to, struct segment *segment)
{
    if (segment->in_limbo) {
        leave(from, segment);
        enter(to, segment);
    }
}

/* An offer that failed half way leaves witnesses, and the next user takes the pages back. */
static void end_offer(struct storage *storage, struct segment *segment)
{
    storage_set_access(storage, segment, segment->witnesses ? ACCESS_OFFERED : ACCESS_OPEN);
}

static void offer(struct storage *storage, struct segment *segment, page_set pinned,
                  struct collection *collection)
{
    const bool any_page = segment->wanted & ~pinned;
    leave(storage, segment);
    storage_set_access(storage, segment, ACCESS_BUSY);
    latch_unlock(&storage->latch);
    const bool offered = any_page && segment_offer(segment, pinned);
    latch_lock(&storage->latch);
    end_offer(storage, segment);
    if (!offered)
        segment->used_at = stamp_next();
    collection->offered_bytes += offered ? segment_bytes(segment, segment->wanted) : 0;
}

static void drop(struct storage *storage, struct segment *segment, page_set pages)
{
    const uint64_t epoch = segment->epoch;
    segment->resident &= ~pages;
    if (pages) {
        storage_begin_visit(storage, segment);
        latch_unlock(&storage->latch);
        segment_drop(segment, pages);
        latch_lock(&storage->latch);
        storage_end_visit(storage, segment);
    }
    if (segment->epoch == epoch)
        set_pending(storage, segment, 0);
}

/* A reader may have loaded one of a lost segment's slots just before the sweep removed it. */
static bool is_out_of_the_index(struct storage *storage, struct segment *segment, uint64_t sweeps)
{
    if (segment->swept_after == 0)
        return true;
    if (sweeps >= segment->swept_after) {
        segment->swept_after = 0;
        segment->epoch = domain_end_epoch(storage->domain);
    }
    return false;
}

/* Returns true if it is to be freed. A segment with held survivors stays, to be counted. */
static bool review(struct storage *storage, struct segment *segment, struct collection *collection)
{
    const bool retired = segment->state == SEGMENT_RETIRED;
    const bool closing = !retired && segment->access == ACCESS_CLOSING;
    const bool is_outlived = hazards_outlived(collection->hazards, segment->epoch);
    collection->is_held_up |= !is_outlived && segment->pending > 0;
    collection->awaits_callback |= segment->notices + segment->visitors > 0 && segment->pending > 0;
    if (!is_outlived || segment_is_in_use(segment) || (closing && !collection->may_offer)) {
        collection->closing += closing;
        return false;
    }
    const page_set pinned = segment_pinned_pages(segment, collection->hazards) & segment->resident;
    if (closing) {
        offer(storage, segment, pinned, collection);
        return false;
    }
    if (retired && !pinned && is_out_of_the_index(storage, segment, collection->sweeps))
        return true;
    if (!segment->holds_objects) {
        collection->pinned_bytes += segment_bytes(segment, pinned);
        collection->queued_pinned += segment_bytes(segment, pinned & segment->wanted);
    }
    drop(storage, segment, segment->resident & ~segment->wanted & ~pinned);
    if (segment->state == SEGMENT_QUEUED && segment->resident == segment->wanted && !pinned &&
        segment->pending == 0)
        leave(storage, segment);
    return false;
}

static void free_all(struct storage *storage, struct segment_list *doomed)
{
    for (struct segment *segment; (segment = TAILQ_FIRST(doomed));) {
        const uint64_t pending = segment->pending;
        TAILQ_REMOVE(doomed, segment, limbo_link);
        directory_destroy_segment(storage->directory, segment);
        source_add_pending(-pending);
    }
}

/* The list is turned once round, so that others may change it whenever the lock is let go. */
void limbo_collect(struct storage *storage, struct collection *collection)
{
    struct segment_list doomed = TAILQ_HEAD_INITIALIZER(doomed);
    latch_lock(&storage->latch);
    storage->uncollected = 0;
    struct segment *segment;
    size_t freed = 0;
    for (size_t left = storage->limbo_length; left > 0 && (segment = TAILQ_FIRST(&storage->limbo));
         left--) {
        TAILQ_REMOVE(&storage->limbo, segment, limbo_link);
        TAILQ_INSERT_TAIL(&storage->limbo, segment, limbo_link);
        if (review(storage, segment, collection)) {
            leave(storage, segment);
            directory_set_stripe(storage->directory, segment, NO_STRIPE);
            TAILQ_INSERT_TAIL(&doomed, segment, limbo_link);
            if (++freed == collection->most) {
                storage->uncollected = storage->pending;
                break;
            }
        }
        if (left % SEGMENTS_A_TURN == 0) {
            latch_unlock(&storage->latch);
            free_all(storage, &doomed);
            latch_lock(&storage->latch);
        }
    }
    latch_unlock(&storage->latch);
    free_all(storage, &doomed);
}

/* A page is offered only after its witness is written, so the witnesses so far are enough. */
void limbo_forget_absentees(struct storage *storage, struct segment *segment, bool visitors_too)
{
    if (segment->access == ACCESS_BUSY)
        end_offer(storage, segment);
    while (visitors_too && segment->visitors > 0)
        storage_end_visit(storage, segment);
}
