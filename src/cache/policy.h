/*
 * Which entry goes next. This is arithmetic alone; evict.c moves the entries.
 *
 * There are two first-in, first-out queues, as in S3-FIFO. A new key starts in probation. At the
 * head of either queue, an entry that has been hit goes to the tail of main, and any other is
 * evicted and leaves a ghost. On top of that:
 *
 *  - Hits just after a put are often part of the same use, so those in the newest quarter of
 *    probation count half.
 *  - A key that comes back goes straight to main if it left after main's oldest entry arrived,
 *    since it would then have survived there.
 *  - Probation's share adapts, as in ARC. It grows when keys come back that it only just lost. It
 *    shrinks when main only just lost them, or, slowly, when they come back from long ago.
 *  - An entry that took much longer to build than is usual has its hits multiplied, and a much
 *    cheaper one has them divided.
 *
 * Readers use `mature` and the functions that say so. The rest is under the cache's latch.
 */
#ifndef CACHE_POLICY_H
#define CACHE_POLICY_H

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
 * The stamp is the count of arrivals in probation, or in main the count of probation's evictions.
 * The weight is the power of two by which its hits are multiplied, plus WEIGHT_BIAS.
 */
#define STAMP_SHIFT 4
#define STANDING_MAIN 8U
#define WEIGHT_BIAS 2

/* In `mature`: every hit counts in full. */
#define ALL_MATURE 1U

struct policy {
    double share;        /* Of the entries, for probation. */
    uint32_t arrivals;   /* In probation. */
    uint32_t evicted[2]; /* By queue. */
    uint32_t main_age;   /* The stamp of the last entry at the head of main. */
    bool is_bounded;     /* It has a limit, or has had to evict. */
    bool main_has_turned;
    uint16_t samples;
    float usual_price;
    uint32_t published; /* A copy of `mature`, which is on another cache line. */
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

/* A ghost's note is its queue, above that queue's count of evictions when it left. */
static inline uint32_t policy_ghost_age(const uint32_t evicted[2], uint64_t note)
{
    return evicted[note >> 32 & 1] - (uint32_t)note;
}

void policy_init(struct policy *policy, _Atomic uint32_t *mature);

/* A quantity in quarters of a doubling, from 1; and roughly back again. */
uint8_t policy_logarithm(uint64_t quantity);
double policy_exponential(uint8_t logarithm);

/* The weight of a new entry. `price` is a logarithm: what losing it costs for the room it takes. */
int policy_weigh(struct policy *policy, int price);

/* Where a key goes that has come back to find its ghost. */
enum queue_name policy_welcome_back(struct policy *policy, uint64_t note, int weight,
                                    const size_t lengths[2]);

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

/* Counts an eviction, and returns the ghost's note. */
uint64_t policy_evict(struct policy *policy, enum queue_name queue);

#endif
