#include "reclaim/objects.h"

#include "os/pages.h"
#include "reclaim/gauge.h"

#define LEAST_TRIAL (8 * MIB)
/* Less than this shows nothing, since an allocator keeps a little. */
#define LEAST_JUDGED MIB
/* Slow destructors hold up the eviction of other memory for no longer. */
#define TRIAL_PATIENCE (250 * MILLISECOND)
/* Large ones that were not found may have been held, or not yet stored. */
#define LARGE_REST (250 * MILLISECOND)
/* If RSS has not risen in so long, a trial that is in doubt is made once more. */
#define DOUBT_PAUSE (250 * MILLISECOND)
/* Choosing objects takes a walk of all, so they make room in batches of this share of RSS. */
#define BATCH_SHARE 32
/* Large ones that are removed leave no holes for new ones, so they count for no more. */
#define MOST_LARGE_CREDIT ((int64_t)(8 * MIB))
/* A small one's hole suits others of about its size. Each doubling has four such classes. */
#define SIZE_CLASSES 64
_Static_assert(LARGE_OBJECT <= UINT64_C(1) << SIZE_CLASSES / 4, "each small size has a class");

static atomic_bool any_added;
static _Atomic int64_t added[SIZE_CLASSES]; /* Small ones since the trial, less those gone. */
static _Atomic int64_t large_added;         /* Since the rest began, less those that went. */
static _Atomic int64_t large_ever_added;    /* Less those that were removed. */
static _Atomic uint64_t pending;

static bool futile, futile_if_large, large_failed_last;
static uint64_t large_rest_until;
static uint64_t proven; /* The size of the last eviction, if it helped. */
static uint64_t futile_at_rss;

/* Eviction waits until the time has come, or RSS has risen. All 0 if there is no doubt. */
struct doubt {
    uint64_t until, until_rss;
};

static struct doubt small_doubt, large_doubt;

/* The evictions that await a verdict, and how things stood at the first of them. */
static struct {
    uint64_t bytes;
    uint64_t large_bytes; /* Those that went while small objects were spared. */
    struct resident rss;
    uint64_t faults;
    int64_t large_ever_added;
    uint64_t filled_at;
    bool is_overdue; /* It is full and out of patience, and so spares objects as a doubt does. */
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

static uint64_t surplus(int64_t balance)
{
    return balance > 0 ? (uint64_t)balance : 0;
}

static size_t class_of(uint64_t size)
{
    const unsigned doublings = 63 - (unsigned)__builtin_clzll(size | 4);
    return 4 * (size_t)doublings + (size >> (doublings - 2) & 3);
}

static void book(uint64_t size, int64_t change)
{
    if (size < LARGE_OBJECT) {
        atomic_fetch_add(&added[class_of(size)], change);
        return;
    }
    atomic_fetch_add(&large_ever_added, change);
    int64_t now = atomic_fetch_add(&large_added, change) + change;
    while (now < -MOST_LARGE_CREDIT &&
           !atomic_compare_exchange_weak(&large_added, &now, -MOST_LARGE_CREDIT)) {
    }
}

/* Takes up to `bytes` off a balance's surplus, and returns the rest of them. */
static uint64_t pay(_Atomic int64_t *balance, uint64_t bytes)
{
    const uint64_t paid = min_u64(bytes, surplus(atomic_load(balance)));
    if (paid > 0)
        atomic_fetch_sub(balance, (int64_t)paid);
    return bytes - paid;
}

static void forget_small_added(void)
{
    for (size_t i = 0; i < SIZE_CLASSES; i++)
        atomic_store(&added[i], 0);
}

void objects_note_added(uint64_t bytes)
{
    if (!atomic_load(&any_added))
        atomic_store(&any_added, true);
    book(bytes, (int64_t)bytes);
}

void objects_note_removed(uint64_t bytes)
{
    book(bytes, -(int64_t)bytes);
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
        /* If its verdict is late, room is made for those that have come since. */
        if (!futile && small_doubt.until == 0)
            forget_small_added();
    }
    /* On a slow processor, filling a trial may take longer than its patience. */
    if (!trial_is_full())
        trial.filled_at = clock_now();
    trial.bytes += bytes;
    if (aim == AIM_MEMORY_BUT_SMALL_OBJECTS) {
        trial.large_bytes += bytes;
        (void)pay(&large_added, bytes);
        return;
    }
    for (size_t i = 0; i < SIZE_CLASSES; i++)
        bytes = pay(&added[i], bytes);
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

static void give_verdict(bool of_large, bool helped, uint64_t bytes)
{
    if (!helped && !futile && small_doubt.until == 0)
        forget_small_added();
    if (of_large)
        judge_large(helped);
    else
        futile = !helped;
    proven = helped ? bytes : 0;
    *(of_large ? &large_doubt : &small_doubt) = (struct doubt){0};
}

static void raise_doubt(bool of_large, uint64_t rss)
{
    struct doubt *const doubt = of_large ? &large_doubt : &small_doubt;
    const bool is_first = doubt->until == 0;
    if (is_first && of_large && !futile_if_large)
        atomic_store(&large_added, 0);
    if (is_first && !of_large && !futile)
        forget_small_added();
    *doubt = (struct doubt){.until = is_first ? clock_now() + DOUBT_PAUSE : NEVER,
                            .until_rss = rss + min_u64(trial.bytes, LEAST_TRIAL) / 3};
    proven = 0;
}

/* The growth need not account for all the faults, so the next trial is no larger. */
static void settle_doubt(bool of_large, uint64_t rss)
{
    const struct doubt doubt = of_large ? large_doubt : small_doubt;
    if (doubt.until > 0 && rss >= doubt.until_rss)
        give_verdict(of_large, true, 0);
}

/*
 * The process may have grown meanwhile. One fault may bring a huge page, or several of a file, so
 * if RSS has risen by more than the faults explain, there is no telling.
 */
void objects_judge(uint64_t purged)
{
    struct resident rss;
    uint64_t faults;
    read_together(&rss, &faults);
    /* New large ones may have taken the place of the old, with no fault. */
    const uint64_t replaced =
        trial_is_of_large() ? surplus(atomic_load(&large_ever_added) - trial.large_ever_added) : 0;
    const uint64_t least =
        trial.rss.total + max_u64(saturating_sub(rss.file, trial.rss.file), replaced);
    const uint64_t most =
        max_u64(least, trial.rss.total + saturating_sub(faults, trial.faults) * page_size());
    if (trial.bytes >= LEAST_JUDGED) {
        if (max_u64(purged, saturating_sub(least, rss.total)) >= trial.bytes / 3)
            give_verdict(trial_is_of_large(), true, trial.bytes);
        else if (saturating_sub(most, rss.total) >= trial.bytes / 3)
            raise_doubt(trial_is_of_large(), rss.total);
        else if (rss.total < most + LEAST_JUDGED)
            give_verdict(trial_is_of_large(), false, trial.bytes);
    }
    futile_at_rss = rss.total;
    trial.bytes = trial.large_bytes = 0;
    trial.is_overdue = false;
}

void objects_note_relief(void)
{
    if (trial.bytes > 0)
        return;
    futile = futile_if_large = large_failed_last = false;
    small_doubt = large_doubt = (struct doubt){0};
}

static bool small_are_spared(void)
{
    return futile || trial.is_overdue || clock_now() < small_doubt.until;
}

static bool large_are_spared(void)
{
    return futile_if_large || clock_now() < large_doubt.until;
}

uint64_t objects_ration(uint64_t wanted, uint64_t rss, uint64_t incoming)
{
    if (small_are_spared() && large_are_spared())
        wanted = min_u64(wanted, surplus(atomic_load(&large_added)));
    return atomic_load(&any_added) ? min_u64(wanted, saturating_add(largest_trial(rss), incoming))
                                   : wanted;
}

static bool trial_has_patience(void)
{
    return clock_now() - trial.filled_at < TRIAL_PATIENCE;
}

bool objects_are_on_trial(void)
{
    return (!small_are_spared() || trial_is_of_large()) && trial_is_full() && trial_has_patience();
}

/* If objects went on being evicted, their destructors would never catch up for a verdict. */
static void note_if_overdue(void)
{
    trial.is_overdue |= !small_are_spared() && trial_is_full() && !trial_has_patience();
}

/* A heap that has grown since the verdict has filled the holes that removed objects left. */
static void forget_holes_if_filled(uint64_t rss)
{
    for (size_t i = 0; i < SIZE_CLASSES && is_a_batch(saturating_sub(rss, futile_at_rss), rss);
         i++) {
        const int64_t balance = atomic_load(&added[i]);
        if (balance < 0)
            atomic_fetch_sub(&added[i], balance);
    }
}

enum aim objects_aim(uint64_t rss)
{
    forget_holes_if_filled(rss);
    settle_doubt(false, rss);
    settle_doubt(true, rss);
    note_if_overdue();
    if (!small_are_spared())
        return AIM_MEMORY;
    const bool tries_large = is_a_batch(surplus(atomic_load(&large_added)), futile_at_rss) ||
                             (atomic_load(&large_ever_added) > 0 && !large_are_spared() &&
                              clock_now() >= large_rest_until);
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
    uint64_t allowed = 0;
    for (size_t i = 0; i < SIZE_CLASSES; i++)
        allowed += surplus(atomic_load(&added[i]));
    if (pool_is_short)
        allowed = max_u64(allowed, saturating_sub(saturating_sub(rss, futile_at_rss), trial.bytes));
    return is_a_batch(allowed, rss) ? allowed : 0;
}
