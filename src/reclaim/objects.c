#include "reclaim/objects.h"

#include "os/pages.h"
#include "reclaim/callbacks.h"
#include "reclaim/gauge.h"

#define LEAST_TRIAL (8 * MIB)
/* Less than this shows nothing, since an allocator keeps a little. */
#define LEAST_JUDGED MIB
/* A slow destructor holds other evictions up for no longer. */
#define TRIAL_PATIENCE (250 * MILLISECOND)

enum verdict {
    UNTRIED,
    HELPFUL,
    FUTILE
};

static atomic_bool any_added;
static _Atomic uint64_t added; /* Since the verdict, less those evicted. */

static enum verdict verdict;
static uint64_t futile_at_rss;

/* The evictions that await a verdict, and how things stood at the first of them. */
static struct {
    uint64_t bytes;
    uint64_t time, rss, faults;
} trial;

void objects_note_added(uint64_t bytes)
{
    if (!atomic_load(&any_added))
        atomic_store(&any_added, true);
    atomic_fetch_add(&added, bytes);
}

void objects_note_evicted(uint64_t bytes)
{
    if (bytes == 0)
        return;
    if (trial.bytes == 0) {
        trial.time = clock_now();
        trial.faults = gauge_faults();
        trial.rss = gauge_rss().total;
    }
    trial.bytes += bytes;
    atomic_fetch_sub(&added, min_u64(bytes, atomic_load(&added)));
}

bool objects_await_verdict(void)
{
    return trial.bytes > 0;
}

bool objects_verdict_is_due(void)
{
    return trial.bytes > 0 && callbacks_are_done();
}

/* The process may have grown meanwhile, which its page faults show. */
void objects_judge(uint64_t purged)
{
    const uint64_t rss = gauge_rss().total;
    const uint64_t grown = saturating_sub(gauge_faults(), trial.faults) * page_size();
    const uint64_t freed = max_u64(purged, saturating_sub(trial.rss + grown, rss));
    if (trial.bytes >= LEAST_JUDGED) {
        const enum verdict latest = freed >= trial.bytes / 4 ? HELPFUL : FUTILE;
        if (latest == FUTILE && verdict != FUTILE)
            atomic_store(&added, 0);
        verdict = latest;
    }
    futile_at_rss = rss;
    trial.bytes = 0;
}

void objects_note_relief(void)
{
    if (verdict == FUTILE && trial.bytes == 0)
        verdict = UNTRIED;
}

uint64_t objects_ration(uint64_t wanted, uint64_t rss, uint64_t incoming)
{
    if (verdict != UNTRIED || !atomic_load(&any_added))
        return wanted;
    return min_u64(wanted, saturating_add(max_u64(LEAST_TRIAL, rss / 16), incoming));
}

bool objects_are_on_trial(void)
{
    return verdict == UNTRIED && trial.bytes >= LEAST_JUDGED &&
           clock_now() - trial.time < TRIAL_PATIENCE;
}

/* The holes that objects leave at least take in the heap's growth, which a short pool needs. */
bool objects_are_futile(uint64_t rss, bool pool_is_short, uint64_t *allowed)
{
    *allowed = atomic_load(&added);
    if (pool_is_short)
        *allowed =
            max_u64(*allowed, saturating_sub(saturating_sub(rss, futile_at_rss), trial.bytes));
    return verdict == FUTILE;
}
