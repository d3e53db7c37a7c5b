/*
 * Finds the least valuable N bytes among any number of items, with no list and no allocation.
 *
 * The sources show every item to a tally, which is a histogram of bytes by value. The bucket in
 * which the running sum reaches N is the boundary. While that bucket is too coarse, the items are
 * shown again to a histogram of that bucket alone. The result is a cutoff: all items below the
 * boundary go, and items on it go until N is reached. A source can thus free its items in
 * whatever order is cheapest for it.
 *
 * This is pure arithmetic. The caller synchronises.
 */
#ifndef RECLAIM_TALLY_H
#define RECLAIM_TALLY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define TALLY_BUCKETS 2048

/* The cost of content that nobody has priced, in nanoseconds for each byte. */
#define DEFAULT_COST_PER_BYTE 1.0

/* Added to every age, since stamps are not exact below this. In nanoseconds. */
#define AGE_FLOOR 1e7

/*
 * What it is worth to keep a byte: rebuild cost × chance of reuse ÷ bytes, where the chance falls
 * as 1 ÷ the nanoseconds since the last use.
 */
static inline double reclaim_value(double cost_per_byte, uint64_t age)
{
    return cost_per_byte / ((double)age + AGE_FLOOR);
}

/* Doubles that are not negative sort as their bits do. */
static inline uint64_t tally_rank(double value)
{
    uint64_t rank;
    memcpy(&rank, &value, sizeof rank);
    return rank;
}

/* What is to be freed, which decides what the sources show and give. */
enum aim {
    AIM_MEMORY,
    AIM_MEMORY_BUT_SMALL_OBJECTS,
    AIM_MEMORY_BUT_OBJECTS,
    AIM_ADDRESSES /* A region keeps its own unless a cache destroys it. */
};

struct tally {
    enum aim aim;
    uint64_t now;   /* The time to measure ages from. It is the same in every round. */
    uint64_t low;   /* The rank at which the first bucket starts. */
    unsigned shift; /* A bucket is 2^shift ranks wide. */
    uint64_t below; /* Bytes of lower rank than `low`. */
    uint64_t total;
    uint64_t lowest, highest; /* The extreme ranks that fell in a bucket. */
    uint64_t buckets[TALLY_BUCKETS];
};

struct cutoff {
    enum aim aim;
    uint64_t now;
    uint64_t low, high;    /* The ranks of the boundary, both included. */
    uint64_t budget;       /* Bytes still to take from the boundary. */
    uint64_t enough;       /* A source may stop at this much, whatever else is below. 0: never. */
    uint64_t object_bytes; /* The sources add those that they have left to destructors. */
};

/* Shows the tally one item. `value` is not negative. */
static inline void tally_add(struct tally *tally, double value, size_t bytes)
{
    const uint64_t rank = tally_rank(value);
    tally->total += bytes;
    if (rank < tally->low) {
        tally->below += bytes;
        return;
    }
    const uint64_t bucket = (rank - tally->low) >> tally->shift;
    if (bucket >= TALLY_BUCKETS)
        return;
    tally->buckets[bucket] += bytes;
    tally->lowest = rank < tally->lowest ? rank : tally->lowest;
    tally->highest = rank > tally->highest ? rank : tally->highest;
}

/* Whether an item is to go. Ask once for each, since a yes may spend some of the budget. */
static inline bool cutoff_takes(struct cutoff *cutoff, double value, size_t bytes)
{
    const uint64_t rank = tally_rank(value);
    if (rank < cutoff->low)
        return true;
    if (rank > cutoff->high || cutoff->budget == 0)
        return false;
    cutoff->budget -= bytes < cutoff->budget ? bytes : cutoff->budget;
    return true;
}

/* The same for an item that can go in part. Returns the bytes that are to. */
static inline size_t cutoff_takes_part(struct cutoff *cutoff, double value, size_t bytes)
{
    const uint64_t budget = cutoff->budget;
    if (!cutoff_takes(cutoff, value, bytes))
        return 0;
    return budget == cutoff->budget ? bytes : budget - cutoff->budget;
}

void tally_start(struct tally *tally, uint64_t now, enum aim aim);

/*
 * Ends a round. Returns true with the cutoff for `wanted` bytes, or false when the tally has
 * narrowed and must be shown the items again.
 */
bool tally_finish(struct tally *tally, uint64_t wanted, struct cutoff *cutoff);

/* The cutoff that takes every item. */
static inline struct cutoff cutoff_everything(uint64_t now, enum aim aim)
{
    return (struct cutoff){.aim = aim, .now = now, .low = UINT64_MAX, .high = UINT64_MAX};
}

static inline bool cutoff_is_everything(const struct cutoff *cutoff)
{
    return cutoff->low == UINT64_MAX;
}

#endif
