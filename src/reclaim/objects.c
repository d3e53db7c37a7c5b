#include "reclaim/objects.h"

#include "os/pages.h"
#include "reclaim/gauge.h"

#define LEAST_TRIAL (8 * MIB)
/* Less than this shows nothing, since an allocator keeps a little. */
#define LEAST_JUDGED MIB
/* A slow destructor holds other evictions up for no longer. */
#define TRIAL_PATIENCE (250 * MILLISECOND)

static atomic_bool any_added;
static _Atomic uint64_t added; /* Since the verdict, less those evicted. */

static _Atomic uint64_t pending;

static bool futile;
static uint64_t proven; /* The size of the last eviction, if it helped. */
static uint64_t futile_at_rss;

/* The evictions that await a verdict, and how things stood at the first of them. */
static struct {
    uint64_t bytes;
    uint64_t rss, faults;
    uint64_t filled_at;
} trial;

/* Both at one moment, though other threads fault all the while and this one may be preempted. */
static void read_together(uint64_t *rss, uint64_t *faults)
{
    for (unsigned attempt = 0; attempt < 4; attempt++) {
        *faults = gauge_faults();
        *rss = gauge_rss().total;
        if ((gauge_faults() - *faults) * page_size() <= POLICY_TRICKLE)
            break;
    }
}

void objects_note_added(uint64_t bytes)
{
    if (!atomic_load(&any_added))
        atomic_store(&any_added, true);
    atomic_fetch_add(&added, bytes);
}

void objects_add_pending(uint64_t bytes)
{
    atomic_fetch_add(&pending, bytes);
}

uint64_t objects_pending(void)
{
    return atomic_load(&pending);
}

static uint64_t largest_trial(uint64_t rss)
{
    return max_u64(max_u64(LEAST_TRIAL, rss / 16), 2 * proven);
}

static bool trial_is_full(void)
{
    return trial.bytes >= largest_trial(trial.rss) / 4 * 3;
}

void objects_note_evicted(uint64_t bytes)
{
    if (bytes == 0)
        return;
    if (trial.bytes == 0)
        read_together(&trial.rss, &trial.faults);
    /* On a slow processor, filling a trial may take longer than its patience. */
    if (!trial_is_full())
        trial.filled_at = clock_now();
    trial.bytes += bytes;
    atomic_fetch_sub(&added, min_u64(bytes, atomic_load(&added)));
}

bool objects_await_verdict(void)
{
    return trial.bytes > 0;
}

bool objects_verdict_is_due(void)
{
    return trial.bytes > 0 && objects_pending() == 0;
}

/* The process may have grown meanwhile, which its page faults show. */
void objects_judge(uint64_t purged)
{
    uint64_t rss, faults;
    read_together(&rss, &faults);
    const uint64_t grown = saturating_sub(faults, trial.faults) * page_size();
    const uint64_t freed = max_u64(purged, saturating_sub(trial.rss + grown, rss));
    if (trial.bytes >= LEAST_JUDGED) {
        const bool helped = freed >= trial.bytes / 3;
        if (!helped && !futile)
            atomic_store(&added, 0);
        futile = !helped;
        proven = helped ? trial.bytes : 0;
    }
    futile_at_rss = rss;
    trial.bytes = 0;
}

void objects_note_relief(void)
{
    if (trial.bytes == 0)
        futile = false;
}

uint64_t objects_ration(uint64_t wanted, uint64_t rss, uint64_t incoming)
{
    return atomic_load(&any_added) ? min_u64(wanted, saturating_add(largest_trial(rss), incoming))
                                   : wanted;
}

bool objects_are_on_trial(void)
{
    return !futile && trial_is_full() && clock_now() - trial.filled_at < TRIAL_PATIENCE;
}

/* The holes that objects leave at least take in the heap's growth, which a short pool needs. */
bool objects_are_futile(uint64_t rss, bool pool_is_short, uint64_t *allowed)
{
    *allowed = atomic_load(&added);
    if (pool_is_short)
        *allowed =
            max_u64(*allowed, saturating_sub(saturating_sub(rss, futile_at_rss), trial.bytes));
    /* Choosing them takes a walk of all, so they go in batches. */
    if (*allowed < max_u64(LEAST_JUDGED, rss / 32))
        *allowed = 0;
    return futile;
}
