#include "reclaim/objects.h"

#include "os/pages.h"
#include "reclaim/gauge.h"

#define LEAST_TRIAL (8 * MIB)
/* Less than this shows nothing, since an allocator keeps a little. */
#define LEAST_JUDGED MIB
/* A slow destructor holds other evictions up for no longer. */
#define TRIAL_PATIENCE (250 * MILLISECOND)
/* Large ones that were not found may have been held, or not yet stored. */
#define LARGE_REST (250 * MILLISECOND)
/* Choosing objects takes a walk of all, so they make room in batches of this share of RSS. */
#define BATCH_SHARE 32

static atomic_bool any_added;
static _Atomic uint64_t added;       /* Small ones since the verdict, less those evicted. */
static _Atomic uint64_t large_added; /* Since the rest began, less those evicted. */
static _Atomic uint64_t large_ever_added;
static _Atomic uint64_t pending;

static bool futile, futile_if_large, large_failed_last;
static uint64_t large_rest_until;
static uint64_t proven; /* The size of the last eviction, if it helped. */
static uint64_t futile_at_rss;

/* The evictions that await a verdict, and how things stood at the first of them. */
static struct {
    uint64_t bytes;
    uint64_t large_bytes; /* Those that went while small objects were spared. */
    struct resident rss;
    uint64_t faults, large_ever_added;
    uint64_t filled_at;
} trial;

/* Both at one moment, though other threads fault all the while and this one may be preempted. */
static void read_together(struct resident *rss, uint64_t *faults)
{
    for (unsigned attempt = 0; attempt < 4; attempt++) {
        *faults = gauge_faults();
        *rss = gauge_rss();
        if ((gauge_faults() - *faults) * page_size() <= POLICY_TRICKLE)
            break;
    }
}

void objects_note_added(uint64_t bytes)
{
    if (!atomic_load(&any_added))
        atomic_store(&any_added, true);
    /* Small ones leave no hole that a large one could use. */
    atomic_fetch_add(bytes < LARGE_OBJECT ? &added : &large_added, bytes);
    if (bytes >= LARGE_OBJECT)
        atomic_fetch_add(&large_ever_added, bytes);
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
    return trial.bytes >= largest_trial(trial.rss.total) / 4 * 3;
}

void objects_note_evicted(uint64_t bytes, enum aim aim)
{
    if (bytes == 0)
        return;
    if (trial.bytes == 0) {
        read_together(&trial.rss, &trial.faults);
        trial.large_ever_added = atomic_load(&large_ever_added);
    }
    /* On a slow processor, filling a trial may take longer than its patience. */
    if (!trial_is_full())
        trial.filled_at = clock_now();
    trial.bytes += bytes;
    const bool are_large = aim == AIM_MEMORY_BUT_SMALL_OBJECTS;
    _Atomic uint64_t *const owed = are_large ? &large_added : &added;
    trial.large_bytes += are_large ? bytes : 0;
    atomic_fetch_sub(owed, min_u64(bytes, atomic_load(owed)));
}

bool objects_await_verdict(void)
{
    return trial.bytes > 0;
}

bool objects_verdict_is_due(void)
{
    return trial.bytes > 0 && objects_pending() == 0;
}

static void rest_large(void)
{
    large_rest_until = clock_now() + LARGE_REST;
    atomic_store(&large_added, 0);
}

static bool is_a_batch(uint64_t bytes, uint64_t rss)
{
    return bytes >= max_u64(LEAST_JUDGED, rss / BATCH_SHARE);
}

static bool trial_is_of_large(void)
{
    return trial.large_bytes > trial.bytes / 2;
}

/* Evictions that keep pace with growth by huge pages seem to free nothing. After a pause they
 * cannot. */
static void judge_large(bool helped)
{
    futile_if_large = !helped && large_failed_last;
    large_failed_last = !helped;
    if (!helped && !futile_if_large)
        rest_large();
}

/*
 * The process may have grown meanwhile, which its page faults show. But one fault may bring a huge
 * page, or several of a file. If RSS has risen by more than they explain, there is no telling.
 */
void objects_judge(uint64_t purged)
{
    struct resident rss;
    uint64_t faults;
    read_together(&rss, &faults);
    const uint64_t grown = max_u64(saturating_sub(rss.file, trial.rss.file),
                                   saturating_sub(faults, trial.faults) * page_size());
    /* New large ones may have taken the place of the old, with no fault. */
    const uint64_t replaced =
        trial_is_of_large() ? atomic_load(&large_ever_added) - trial.large_ever_added : 0;
    const uint64_t expected = trial.rss.total + max_u64(grown, replaced);
    const bool helped = max_u64(purged, saturating_sub(expected, rss.total)) >= trial.bytes / 3;
    if (trial.bytes >= LEAST_JUDGED && (helped || rss.total < expected + LEAST_JUDGED)) {
        if (!helped && !futile)
            atomic_store(&added, 0);
        if (trial_is_of_large())
            judge_large(helped);
        else
            futile = !helped;
        proven = helped ? trial.bytes : 0;
    }
    futile_at_rss = rss.total;
    trial.bytes = trial.large_bytes = 0;
}

void objects_note_relief(void)
{
    if (trial.bytes == 0)
        futile = futile_if_large = large_failed_last = false;
}

uint64_t objects_ration(uint64_t wanted, uint64_t rss, uint64_t incoming)
{
    if (futile && futile_if_large)
        wanted = min_u64(wanted, atomic_load(&large_added));
    return atomic_load(&any_added) ? min_u64(wanted, saturating_add(largest_trial(rss), incoming))
                                   : wanted;
}

bool objects_are_on_trial(void)
{
    return (!futile || trial_is_of_large()) && trial_is_full() &&
           clock_now() - trial.filled_at < TRIAL_PATIENCE;
}

enum aim objects_aim(void)
{
    if (!futile)
        return AIM_MEMORY;
    const bool tries_large =
        is_a_batch(atomic_load(&large_added), futile_at_rss) ||
        (atomic_load(&large_ever_added) > 0 && !futile_if_large && clock_now() >= large_rest_until);
    return tries_large ? AIM_MEMORY_BUT_SMALL_OBJECTS : AIM_MEMORY_BUT_OBJECTS;
}

void objects_note_exhausted(enum aim aim)
{
    if (aim == AIM_MEMORY_BUT_SMALL_OBJECTS)
        rest_large();
}

/* The holes that objects leave at least take in the heap's growth, which a short pool needs. */
uint64_t objects_allowed(uint64_t rss, bool pool_is_short)
{
    uint64_t allowed = atomic_load(&added);
    if (pool_is_short)
        allowed = max_u64(allowed, saturating_sub(saturating_sub(rss, futile_at_rss), trial.bytes));
    return is_a_batch(allowed, rss) ? allowed : 0;
}
