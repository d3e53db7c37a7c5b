#include "region/source.h"

#include <math.h>

#include "heap/span.h"
#include "os/clock.h"
#include "os/pages.h"
#include "region/content.h"
#include "region/lock.h"
#include "region/region.h"
#include "region/table.h"

/* A batch bounds how long a region waits, claimed, for its neighbours. */
#define BATCH_REGIONS 1024
#define BATCH_BYTES (64 * MIB)
/* How long a region that could not be dropped or offered is left alone. */
#define RETRY_DELAY SECOND

struct victim {
    purgeable_region *region;
    uint32_t word;
    struct extent extent;
};

/* Under the reclaim lock. It is not on the stack, which may be a small one inside malloc. */
static struct {
    size_t count;
    size_t bytes;
    struct victim victims[BATCH_REGIONS];
} batch;

/* The earliest stamp among the unlocked regions that the last offer passed over. */
static _Atomic uint64_t oldest_unoffered;

static double value_of(const purgeable_region *region, size_t bytes, uint64_t now)
{
    const double cost = fabsf(atomic_load(&region->cost));
    return reclaim_value(cost > 0 ? cost / (double)max_u64(bytes, 1) : DEFAULT_COST_PER_BYTE,
                         saturating_sub(now, atomic_load(&region->stamp)));
}

static void postpone(purgeable_region *region, uint64_t now)
{
    atomic_store(&region->stamp, now + RETRY_DELAY);
}

static bool is_postponed(const purgeable_region *region, uint64_t now)
{
    return atomic_load(&region->stamp) > now + MILLISECOND;
}

/* Returns false if a walk can be skipped. Otherwise the walk vouches for what it sees. */
static bool begin_walk(unsigned quiet_bit)
{
    return !(atomic_fetch_or(&unlock_signals.quiet, quiet_bit) & quiet_bit);
}

static void survey(struct tally *tally)
{
    if (tally->aim == AIM_ADDRESSES || !begin_walk(QUIET_SURVEY))
        return;
    bool all_locked = true;
    struct table_walk walk = {0};
    for (const purgeable_region *region; (region = table_walk_next(&walk));) {
        const uint32_t word = atomic_load(&region->word);
        all_locked = all_locked && word_locks(word) > 0;
        if (word_is_droppable(word) && !is_postponed(region, tally->now)) {
            const size_t bytes = content_weight(region, word);
            tally_add(tally, value_of(region, bytes, tally->now), bytes);
        }
    }
    if (!all_locked)
        atomic_fetch_and(&unlock_signals.quiet, ~(unsigned)QUIET_SURVEY);
}

/* Shell sort: it allocates nothing, and the batch is usually almost in order. */
static void sort_batch(void)
{
    static const size_t gaps[] = {301, 57, 10, 4, 1};
    for (size_t g = 0; g < COUNT_OF(gaps); g++) {
        for (size_t i = gaps[g]; i < batch.count; i++) {
            const struct victim moving = batch.victims[i];
            size_t place = i;
            for (; place >= gaps[g] && (uintptr_t)batch.victims[place - gaps[g]].extent.start >
                                           (uintptr_t)moving.extent.start;
                 place -= gaps[g])
                batch.victims[place] = batch.victims[place - gaps[g]];
            batch.victims[place] = moving;
        }
    }
}

/* Drops neighbours with one call. A failed call leaves their content unknown, so mlock, the one
 * foreseeable cause, is asked about first. Returns false if it holds any of them. */
static bool drop_run(const struct victim *run, size_t count, size_t *freed)
{
    char *const start = run[0].extent.start;
    const size_t size = (size_t)(run[count - 1].extent.start - start) + run[count - 1].extent.size;
    if (!span_can_drop(start, size))
        return false;
    const bool dropped = pages_drop(start, size);
    for (size_t i = 0; i < count; i++) {
        *freed += dropped ? content_bytes(run[i].region, run[i].word) : 0;
        record_publish(run[i].region, content_forget(run[i].region, run[i].word, dropped));
    }
    return true;
}

static size_t drop_batch(uint64_t now)
{
    size_t freed = 0;
    sort_batch();
    const struct victim *const victims = batch.victims;
    for (size_t first = 0, end; first < batch.count; first = end) {
        for (end = first + 1; end < batch.count; end++) {
            if (victims[end - 1].extent.start + victims[end - 1].extent.size !=
                victims[end].extent.start)
                break;
        }
        if (drop_run(&victims[first], end - first, &freed))
            continue;
        for (size_t i = first; i < end; i++) {
            if (drop_run(&victims[i], 1, &freed))
                continue;
            postpone(victims[i].region, now);
            record_publish(victims[i].region, victims[i].word);
        }
    }
    batch.count = batch.bytes = 0;
    return freed;
}

static size_t release(struct cutoff *cutoff)
{
    if (cutoff->aim == AIM_ADDRESSES)
        return 0;
    size_t freed = 0;
    struct table_walk walk = {0};
    for (purgeable_region *region; (region = table_walk_next(&walk));) {
        const uint32_t word = atomic_load(&region->word);
        if (!word_is_droppable(word) ||
            (is_postponed(region, cutoff->now) && !cutoff_is_everything(cutoff)))
            continue;
        const size_t bytes = content_weight(region, word);
        if (!cutoff_takes(cutoff, value_of(region, bytes, cutoff->now), bytes) ||
            !record_claim(region, word, STATE_BUSY))
            continue;
        batch.victims[batch.count++] = (struct victim){region, word, content_extent(region, word)};
        batch.bytes += bytes;
        if (batch.count == BATCH_REGIONS || batch.bytes >= BATCH_BYTES)
            freed += drop_batch(cutoff->now);
    }
    return freed + drop_batch(cutoff->now);
}

static void lower_oldest(uint64_t stamp)
{
    uint64_t oldest = atomic_load(&oldest_unoffered);
    while (stamp < oldest && !atomic_compare_exchange_weak(&oldest_unoffered, &oldest, stamp)) {
    }
}

static size_t offer(const struct offer_terms *terms)
{
    const uint64_t idle_since = source_plan_offer(terms, &content_patience).idle_since;
    if (idle_since == 0 ||
        (!begin_walk(QUIET_OFFER) && idle_since < atomic_load(&oldest_unoffered)))
        return 0;
    atomic_store(&oldest_unoffered, NEVER);
    size_t offered = 0;
    uint64_t oldest = NEVER;
    struct table_walk walk = {0};
    for (purgeable_region *region; (region = table_walk_next(&walk));) {
        uint32_t word = atomic_load(&region->word);
        /* One who asks for everything expects what another thread is offering to be done too. */
        if (word_state(word) == STATE_BUSY && idle_since == NEVER)
            word = region_settle(region, false);
        if (word_locks(word) > 0 || word_state(word) == STATE_OFFERED)
            continue;
        if (!word_is_droppable(word) || atomic_load(&region->stamp) > idle_since ||
            !record_claim(region, word, STATE_BUSY)) {
            oldest = min_u64(oldest, atomic_load(&region->stamp));
            continue;
        }
        const uint32_t result = content_offer(region, word);
        if (word_state(result) == STATE_OFFERED)
            offered += content_bytes(region, word);
        else if (pages_can_offer())
            oldest = min_u64(oldest, stamp_coarse());
        record_publish(region, result);
        if (terms->deadline != NEVER && offered > 0 && clock_now() >= terms->deadline) {
            oldest = 0;
            break;
        }
    }
    lower_oldest(oldest);
    patience_note_offer(&content_patience, offered);
    return offered;
}

static void take_census(struct census *census)
{
    census->regions += region_count();
    struct table_walk walk = {0};
    for (const purgeable_region *region; (region = table_walk_next(&walk));) {
        const uint32_t word = atomic_load(&region->word);
        const size_t bytes = content_weight(region, word);
        if (word_locks(word) > 0)
            census->locked_bytes += bytes;
        else if (word_state(word) == STATE_OFFERED)
            census->offered_bytes += bytes;
        else if (word_is_droppable(word) || word_state(word) == STATE_BUSY)
            census->unlocked_bytes += bytes;
    }
}

const struct reclaim_source region_source = {
    .survey = survey, .release = release, .offer = offer, .census = take_census};
