#include "cache/eviction/expiry.h"

#include "cache/eviction/evict.h"
#include "cache/storage/deadline.h"
#include "os/residency.h"

/* Between two of the thread's laps. Other caches have their turn then, however long a lap takes. */
#define LAP_REST (400 * MILLISECOND)
/* Under pressure, a lap that has freed little is followed by a rest so many times as long. */
#define REST_PER_LAP 10
/* What is left in a segment is moved out once this share of it has expired. */
#define HOLES_SHARE 4
#define HOLES_SHARE_WHEN_PRESSED 32
/* Under pressure, a stuck stripe is waited for so long, or live entries would go in its place. */
#define STUCK_WAIT (20 * MILLISECOND)
#define STUCK_NAP (50 * MICROSECOND)
/* The thread looks again so often whether a segment is still shared with another process. */
#define SHARED_REST (10 * SECOND)

struct sweep {
    uint64_t now;
    unsigned holes_share;
    bool spares_shared;
    uint64_t object_bytes;
    bool left_holes;
};

static void remove_expired(struct writer *writer, struct segment *segment, struct sweep *sweep)
{
    uint64_t earliest = NEVER;
    EACH_ENTRY (at, segment) {
        const struct item item = entry_item(at.entry);
        writer->steps++;
        if (!entry_is_live(at.entry) || item.deadline == 0)
            continue;
        if (item.deadline > sweep->now) {
            earliest = min_u64(earliest, item.deadline);
            continue;
        }
        segment->expired_bytes += location_footprint(at, &item);
        sweep->object_bytes += item.is_object ? item_value_size(&item) : 0;
        evict_entry(writer, writer->own, at, stripes_hash(writer->stripes, item.key, item.key_size),
                    PURGEABLE_EVICTED_EXPIRED);
    }
    segment->earliest = earliest;
}

/* One that eviction has left held entries in has only their pages. */
static bool has_holes(const struct storage *storage, const struct segment *segment, unsigned share)
{
    return segment->state == SEGMENT_QUEUED && segment->expired_bytes >= segment->size / share &&
           segment->survivors.linked_below == 0 && !queues_is_open_tail(storage, segment);
}

static uint64_t latest_deadline(struct writer *writer, struct segment *segment)
{
    uint64_t latest = 0;
    EACH_ENTRY (at, segment) {
        const uint64_t deadline = entry_is_live(at.entry) ? entry_item(at.entry).deadline : 1;
        if (deadline == 0)
            return NEVER;
        latest = max_u64(latest, deadline);
        writer->steps++;
    }
    return latest;
}

/*
 * Removing some entries from pages that a fork has shared would copy the others in every process.
 * So unless a destructor or a callback is owed, they wait until all can go. It may pause.
 */
static void spare_if_shared(struct writer *writer, struct segment *segment, uint64_t now)
{
    const void *const inherited = segment_inherited_address(segment);
    if (!inherited || segment->holds_objects || writer->stripes->callback)
        return;
    const uint32_t number = segment->number;
    const uint64_t latest = latest_deadline(writer, segment);
    if (latest <= now)
        return;
    writer_end(writer);
    segment = residency_is_shared(inherited) ? writer_go_to(writer, number) : NULL;
    if (segment && segment_inherited_address(segment))
        segment->spared_until = min_u64(latest, now + SHARED_REST);
}

/* Returns the earliest deadline that is left in the segment. */
static uint64_t sweep_segment(struct writer *writer, uint32_t number, struct sweep *sweep)
{
    bool may_be_shared = sweep->spares_shared;
    for (struct segment *segment; (segment = writer_go_to(writer, number));) {
        struct storage *const storage = &writer->own->storage;
        if (queues_is_stale(storage, segment))
            break;
        const bool is_due = segment->earliest <= sweep->now;
        if ((!is_due && !has_holes(storage, segment, sweep->holes_share)) ||
            (sweep->spares_shared && sweep->now < segment->spared_until)) {
            sweep->left_holes |= has_holes(storage, segment, HOLES_SHARE_WHEN_PRESSED);
            return segment->earliest;
        }
        if (segment->access != ACCESS_OPEN) {
            writer_open(writer, number);
        } else if (may_be_shared) {
            may_be_shared = false;
            spare_if_shared(writer, segment, sweep->now);
        } else if (is_due) {
            remove_expired(writer, segment, sweep);
            queues_retire_empty(storage);
        } else if (evict_move_out(writer, segment) != OUTCOME_AGAIN) {
            segment->expired_bytes = 0;
        }
    }
    return NEVER;
}

static bool is_lap_due(const struct directory *directory, const struct expiry_lap *lap,
                       bool is_pressed)
{
    const uint64_t earliest = is_pressed && lap->left_holes ? 0 : directory_earliest(directory);
    if (earliest == NEVER)
        return false;
    const uint64_t rest = !is_pressed ? LAP_REST : lap->freed < MIB ? REST_PER_LAP * lap->spent : 0;
    return max_u64(earliest, lap->ended_at + rest) <= clock_with_suspend();
}

static uint64_t freed_so_far(const struct writer *writer, const struct sweep *sweep)
{
    return sweep->object_bytes + writer_released(writer);
}

/* One that has outlasted the wait is not waited for again until it has been seen free. */
static uint64_t find_stuck(struct writer *writer, struct expiry_lap *lap, bool is_pressed)
{
    writer_end(writer);
    uint64_t stuck = stripes_stuck(writer->stripes);
    const uint64_t give_up = clock_now() + STUCK_WAIT;
    while (is_pressed && stuck & ~lap->given_up_on && clock_now() < give_up) {
        nap(STUCK_NAP);
        stuck &= stripes_stuck(writer->stripes);
    }
    lap->given_up_on = is_pressed ? stuck : stuck & lap->given_up_on;
    return stuck;
}

/* Returns whether it got to the end. */
static bool walk(struct writer *writer, struct expiry_lap *lap, const struct expiry_terms *terms,
                 struct sweep *sweep)
{
    struct directory *const directory = writer->stripes->directory;
    const uint64_t stuck = find_stuck(writer, lap, terms->deadline == NEVER);
    while ((lap->number = directory_next(directory, lap->number))) {
        const unsigned stripe = directory_stripe(directory, lap->number);
        const bool is_stuck = stripe != NO_STRIPE && (stuck >> stripe & 1);
        directory_note_deadline(directory,
                                is_stuck ? sweep->now : sweep_segment(writer, lap->number, sweep));
        if (freed_so_far(writer, sweep) >= terms->wanted ||
            (writer->own && writer_rest(writer) && clock_now() >= terms->deadline))
            return false;
    }
    return true;
}

uint64_t expiry_go_on(struct writer *writer, struct expiry_lap *lap, struct expiry_terms *terms)
{
    struct directory *const directory = writer->stripes->directory;
    const bool is_pressed = terms->deadline == NEVER;
    struct sweep sweep = {.holes_share = is_pressed ? HOLES_SHARE_WHEN_PRESSED : HOLES_SHARE,
                          .spares_shared = !is_pressed};
    writer->is_no_use = true;
    /* Under pressure, what has expired behind a lap that was under way needs another at once. */
    for (bool has_begun = false; !has_begun && !terms->is_unfinished;) {
        has_begun = lap->number == 0;
        if (has_begun && !is_lap_due(directory, lap, is_pressed))
            break;
        sweep.now = clock_with_suspend();
        if (has_begun) {
            *lap = (struct expiry_lap){.given_up_on = lap->given_up_on};
            directory_begin_deadlines(directory);
        }
        const uint64_t start = clock_of_thread(), before = freed_so_far(writer, &sweep);
        terms->is_unfinished = !walk(writer, lap, terms, &sweep);
        lap->left_holes |= sweep.left_holes;
        lap->spent += clock_of_thread() - start;
        lap->freed += saturating_sub(freed_so_far(writer, &sweep), before);
        if (!terms->is_unfinished) {
            directory_end_deadlines(directory);
            lap->ended_at = has_begun || !is_pressed ? clock_with_suspend() : 0;
        }
    }
    writer_end(writer);
    return freed_so_far(writer, &sweep);
}

void expiry_remove_all(struct writer *writer)
{
    const struct directory *const directory = writer->stripes->directory;
    if (directory_earliest(directory) == NEVER)
        return;
    struct sweep sweep = {.now = clock_with_suspend(), .holes_share = HOLES_SHARE};
    writer->is_no_use = true;
    for (uint32_t number = 0; directory_earliest(directory) <= sweep.now &&
                              (number = directory_next(directory, number));) {
        (void)sweep_segment(writer, number, &sweep);
        if (writer->own)
            (void)writer_rest(writer);
    }
    writer_end(writer);
}
