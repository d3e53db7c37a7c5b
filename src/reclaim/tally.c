#include "reclaim/tally.h"

#include "os/numbers.h"

#define RANKS_A_DOUBLING (UINT64_C(1) << 52)
#define STAND_IN_DOUBLINGS 4
#define BUCKET_BITS 11
/* The first round spans values of 2^-80 to 2^48, in steps of a sixteenth of a doubling. */
#define FIRST_VALUE 0x1p-80
#define FIRST_SHIFT 48

_Static_assert(TALLY_BUCKETS == 1 << BUCKET_BITS, "a round narrows by BUCKET_BITS");

static void start_round(struct tally *tally, uint64_t low, unsigned shift)
{
    tally->low = low;
    tally->shift = shift;
    tally->below = tally->total = tally->highest = 0;
    tally->lowest = UINT64_MAX;
    memset(tally->buckets, 0, sizeof tally->buckets);
}

void tally_start(struct tally *tally, uint64_t now, enum aim aim)
{
    tally->aim = aim;
    tally->now = now;
    start_round(tally, tally_rank(FIRST_VALUE), FIRST_SHIFT);
}

bool tally_finish(struct tally *tally, uint64_t wanted, struct cutoff *cutoff)
{
    *cutoff = (struct cutoff){.aim = tally->aim, .now = tally->now};
    if (tally->total <= wanted) {
        *cutoff = cutoff_everything(tally->now, tally->aim);
        return true;
    }
    if (tally->below >= wanted) {
        cutoff->high = tally->low - 1;
        cutoff->budget = wanted;
        return true;
    }

    uint64_t before = tally->below;
    size_t bucket = 0;
    for (; bucket < TALLY_BUCKETS && before + tally->buckets[bucket] < wanted; bucket++)
        before += tally->buckets[bucket];
    cutoff->low = tally->low + ((uint64_t)bucket << tally->shift);
    cutoff->budget = wanted - before;
    if (bucket == TALLY_BUCKETS) {
        /* After the first round, items have gone or gained in value. Only their like stand in. */
        cutoff->high = tally->shift == FIRST_SHIFT
                           ? UINT64_MAX
                           : cutoff->low + STAND_IN_DOUBLINGS * RANKS_A_DOUBLING;
        return true;
    }
    cutoff->high = cutoff->low + ((UINT64_C(1) << tally->shift) - 1);

    /* Within the boundary the order is lost. That is no matter if all of it goes, if its items
     * are equal, or if it is a thousandth of the whole. */
    const uint64_t boundary = tally->buckets[bucket];
    const uint64_t low = max_u64(cutoff->low, tally->lowest);
    const uint64_t high = min_u64(cutoff->high, tally->highest);
    if (boundary == cutoff->budget || low == high || boundary <= tally->total / 1024)
        return true;

    const unsigned width = (unsigned)(64 - __builtin_clzll(high - low));
    start_round(tally, low, width > BUCKET_BITS ? width - BUCKET_BITS : 0);
    return false;
}
