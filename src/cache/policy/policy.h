/*
 * Which entry goes next. This is arithmetic alone; eviction/evict.c moves the entries.
 *
 * There are two first-in, first-out queues, as in S3-FIFO. A new key starts in probation. At the
 * head of either queue, an entry that has been hit goes to the tail of main, and any other is
 * evicted and leaves a ghost. Time is a clock that ticks whenever an entry joins a queue.
 *
 * As in LIRS, a key displaces an entry of main only if it is reused much sooner than main's head
 * has waited. So a loop that does not fit leaves a fixed part of itself in main.
 *
 *  - A key that finds its ghost is judged by the ghost's age. A loop shows as few hits in probation
 *    or as many ghosts found. There, one early return may well be chance. Unless it is very early,
 *    it only makes the key promising, and it takes a second in a row.
 *  - Any other is judged by the reuse distance of probation's victims as a whole. That is measured
 *    on a sample of ghosts, which are kept for longer. It has a ceiling, so stale entries do leave.
 *
 * Probation's share of the entries is the least of three bounds.
 *
 *  - A target that adapts as in ARC, to which queue's victims come back.
 *  - A multiple of the fraction of its entries that are hit. While next to none are, new keys fill
 *    the room that main has gained, with no copy.
 *  - The fraction of misses that find no ghost. If the same keys keep coming round, the newest of
 *    them are no more likely to be next.
 *
 * A small probation cannot see hits that come later, and only keys that come back can show that it
 * should grow. So while few do, as in a scan or a write-through cache, the bounds are lifted. It
 * has its target, and at least 45%.
 *
 * Hits just after a put are often part of the same use, so those on the newest entries of probation
 * count half. An entry that took much longer to build than is usual has its hits multiplied, and a
 * much cheaper one has them divided.
 *
 * Readers use `mature` and the functions that say so. For the rest, a writer needs a struct policy
 * to itself: one under a latch, or a replica that it merges now and then.
 */
#ifndef CACHE_POLICY_POLICY_H
#define CACHE_POLICY_POLICY_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum queue_name {
    PROBATION,
    MAIN
};

/*
 * An entry's standing is one word, so that readers see it whole:
 *
 *     | stamp: 28 | queue: 1 | weight: 3 |
 *
 * The stamp is the clock when it joined its queue. The weight is the power of two by which its hits
 * are multiplied, plus WEIGHT_BIAS.
 */
#define STAMP_SHIFT 4
#define STAMP_MASK (UINT32_MAX >> STAMP_SHIFT)
#define STANDING_STAMP (STAMP_MASK << STAMP_SHIFT)
#define STANDING_MAIN 8U
#define WEIGHT_BIAS 2

/* How far in the future a stamp from another replica may be. */
#define CLOCK_SKEW (UINT32_C(1) << 20)

/* A ghost's note is the clock when it left, and these flags. */
#define NOTE_SAMPLED (UINT64_C(1) << 32)
#define NOTE_MAIN (UINT64_C(1) << 33)
/* The entry was promising. In probation, its `laps` say so. */
#define NOTE_PROMISING (UINT64_C(1) << 34)
/* A sample ages 2^SAMPLE_SHIFT times more slowly than other ghosts. */
#define SAMPLE_SHIFT 7

/* In `mature`: every hit counts in full. */
#define ALL_MATURE 1U

struct policy {
    /* Counters. */
    uint32_t clock;
    uint32_t victims; /* Of probation. */

    /* Estimates. */
    float target;         /* For probation's share. */
    float hit_ratio;      /* Of the entries that reach probation's head. */
    float ghost_ratio;    /* Of new keys, those that find a ghost. */
    float return_ratio;   /* The same, with those whose ghosts were lost, going by the samples. */
    float reuse_distance; /* The lower quartile for probation's victims, in ticks for each entry. */
    float usual_price;
    uint16_t samples; /* Of the price. */

    /* Observations, of which the latest holds. */
    bool is_bounded; /* It has a limit, or has had to evict. */
    bool main_has_turned;
    uint32_t capacity;   /* The entries at the last eviction. */
    float rate;          /* Of the moving averages. It follows from the capacity. */
    uint32_t main_stamp; /* Of the last entry at the head of main. */
    uint32_t published;  /* A copy of `mature`, which is on another cache line. */
};

static inline enum queue_name standing_queue(uint32_t standing)
{
    return standing & STANDING_MAIN ? MAIN : PROBATION;
}

static inline int standing_weight(uint32_t standing)
{
    return (int)(standing & 7) - WEIGHT_BIAS;
}

/* In probation, hits are counted in halves, and this many earn a place in main. */
static inline unsigned policy_halves_needed(int weight)
{
    return weight < 0 ? 2U + (unsigned)(-2 * weight) : 2U;
}

/* For readers: what a hit adds to `hits`. The count saturates, so hot entries are not written. */
static inline unsigned policy_hit_worth(uint32_t standing, unsigned hits,
                                        const _Atomic uint32_t *mature)
{
    if (__builtin_expect(hits >= 2 && standing_weight(standing) >= 0, 1))
        return 0;
    /* The same number is the most whole hits that count in main. */
    const unsigned most = policy_halves_needed(standing_weight(standing));
    if (hits >= most)
        return 0;
    if (standing_queue(standing) == MAIN || hits + 1 == most)
        return 1;
    /* Relaxed: it is a heuristic, and orders nothing. */
    const uint32_t boundary = atomic_load_explicit(mature, memory_order_relaxed);
    return boundary == ALL_MATURE || (int32_t)(standing - boundary) < 0 ? 2 : 1;
}

/* The ticks since a stamp or a note. One that has wrapped around only seems younger than it is. */
static inline uint32_t policy_age(const struct policy *policy, uint32_t stamp)
{
    const uint32_t skewed = (policy->clock + CLOCK_SKEW - stamp) & STAMP_MASK;
    return (skewed > CLOCK_SKEW ? skewed : CLOCK_SKEW) - CLOCK_SKEW;
}

/* The index replaces the ghost for which this is greatest. */
static inline uint32_t policy_ghost_age(const struct policy *policy, uint64_t note)
{
    return policy_age(policy, (uint32_t)note) >> (note & NOTE_SAMPLED ? SAMPLE_SHIFT : 0);
}

/* The clock, as it would be in a standing. */
static inline uint32_t policy_stamp(const struct policy *policy)
{
    return policy->clock << STAMP_SHIFT;
}

/* By how much the stamp in one standing is earlier than that in another. It may be negative. */
static inline int32_t stamp_lead(uint32_t standing, uint32_t other)
{
    return (int32_t)((other & STANDING_STAMP) - (standing & STANDING_STAMP));
}

void policy_init(struct policy *policy, _Atomic uint32_t *mature);

/* Adds to `shared` what `replica` has learnt since it was `base`, and makes the two equal. */
void policy_merge(struct policy *shared, struct policy *replica, const struct policy *base);

/* A quantity in quarters of a doubling, from 1; and roughly back again. */
uint8_t policy_logarithm(uint64_t quantity);
double policy_exponential(uint8_t logarithm);

/* The weight of a new entry. `price` is a logarithm: what losing it costs for the room it takes. */
int policy_weigh(struct policy *policy, int price);

/* Where a new key goes that has no ghost. */
enum queue_name policy_admit(struct policy *policy, const size_t lengths[2]);

/* Where a key goes that has come back to find its ghost. */
enum queue_name policy_welcome_back(struct policy *policy, uint64_t note, int weight,
                                    const size_t lengths[2]);

/* Whether a key that has come back to probation is to leave a ghost with NOTE_PROMISING. */
bool policy_is_promising(const struct policy *policy, uint64_t note, int weight);

/* The standing of an entry that joins the tail of a queue. */
uint32_t policy_enqueue(struct policy *policy, enum queue_name queue, int weight);

/* Moves the boundary of the hits that count in full, after an arrival. */
void policy_publish(struct policy *policy, size_t probation_length, _Atomic uint32_t *mature);

/* Says that arrivals have paused, so that no hit can be part of one. */
void policy_rest(struct policy *policy, _Atomic uint32_t *mature);

/* The queue to take from. One of them is not empty. */
enum queue_name policy_choose(const struct policy *policy, const size_t lengths[2]);

/* How many turns in main the entry at a head has earned. 0 means that it goes. */
unsigned policy_judge(struct policy *policy, uint32_t standing, unsigned hits, unsigned laps);

/* Notes the price of a measured entry at the head of main. */
void policy_sample(struct policy *policy, int price);

/* Counts an eviction, and returns the ghost's note. `lengths` still include the victim. */
uint64_t policy_evict(struct policy *policy, enum queue_name queue, const size_t lengths[2]);

#endif
