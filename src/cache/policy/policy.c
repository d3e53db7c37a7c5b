#include "cache/policy/policy.h"

#include <float.h>

#include "os/numbers.h"

/* Probation's share of the entries. */
#define LEAST_SHARE 0.015F
#define LEAST_TARGET 0.3F
#define GREATEST_TARGET 0.8F
#define SHARE_PER_HIT_RATIO 2
/* The entries by which one ghost moves the target. */
#define TARGET_STEP 32
/* The age, in ticks for each entry, of a ghost that probation has only just lost. */
#define NEAR_MISS 0.04F
/* Some ghosts are lost, so this ratio is as good as all. */
#define FULL_GHOST_RATIO 0.875F
/* Below this hit ratio, probation is only passing a scan or a loop through. */
#define SCAN_HIT_RATIO 0.03F

/* How many of a key's reuse distances main's head must have waited, to give way to it. */
#define HYSTERESIS 2
/* The same while probation's share is below LOOP_SHARE, which shows that recency predicts little.
 */
#define LOOP_HYSTERESIS 5
#define LOOP_SHARE 0.15F
/* The same for a key with no ghost, which is judged by the reuse distance of others. */
#define STRANGER_HYSTERESIS 3
/* In ticks for each entry. With less, new keys could go through main as through one FIFO. */
#define LEAST_DISTANCE 1.0F
#define GREATEST_DISTANCE 11.0F
#define DISTANCE_RATE 0.5F
#define QUANTILE 4

#define GREATEST_WEIGHT 2
/* Prices are in quarters of a doubling. */
#define DOUBLING 4
#define PRICE_SAMPLES 256

static float clamp_float(float value, float least, float greatest)
{
    return value < least ? least : value > greatest ? greatest : value;
}

void policy_init(struct policy *policy, _Atomic uint32_t *mature)
{
    *policy = (struct policy){.target = LEAST_TARGET,
                              .hit_ratio = 0.125F,
                              .reuse_distance = GREATEST_DISTANCE,
                              .published = ALL_MATURE};
    atomic_store(mature, ALL_MATURE);
}

void policy_merge(struct policy *shared, struct policy *replica, const struct policy *base)
{
    shared->clock += replica->clock - base->clock;
    shared->victims += replica->victims - base->victims;

    /* Replicas that all make the same correction overshoot together. */
    shared->target = clamp_float(shared->target + (replica->target - base->target), LEAST_TARGET,
                                 GREATEST_TARGET);
    shared->hit_ratio =
        clamp_float(shared->hit_ratio + (replica->hit_ratio - base->hit_ratio), 0, 1);
    shared->ghost_ratio =
        clamp_float(shared->ghost_ratio + (replica->ghost_ratio - base->ghost_ratio), 0, 1);
    shared->reuse_distance =
        clamp_float(shared->reuse_distance + (replica->reuse_distance - base->reuse_distance),
                    LEAST_DISTANCE, GREATEST_DISTANCE);
    /* The first samples each move the price most of the way, so their steps do not add up. */
    if (base->samples == PRICE_SAMPLES) {
        shared->usual_price += replica->usual_price - base->usual_price;
    } else if (replica->samples > shared->samples) {
        shared->usual_price = replica->usual_price;
        shared->samples = replica->samples;
    }

    shared->is_bounded |= replica->is_bounded;
    shared->main_has_turned |= replica->main_has_turned;
    if (replica->capacity != base->capacity)
        shared->capacity = replica->capacity;
    if (policy_age(shared, replica->main_stamp) < policy_age(shared, shared->main_stamp))
        shared->main_stamp = replica->main_stamp;
    if (replica->published != base->published)
        shared->published = replica->published;
    *replica = *shared;
}

uint8_t policy_logarithm(uint64_t quantity)
{
    quantity = clamp_u64(quantity, 1, UINT64_C(1) << 60) * DOUBLING;
    const int exponent = 61 - __builtin_clzll(quantity);
    return (uint8_t)(exponent * DOUBLING + (int)(quantity >> exponent) - DOUBLING + 1);
}

double policy_exponential(uint8_t logarithm)
{
    const unsigned steps = logarithm - 1U;
    return (double)(UINT64_C(1) << steps / DOUBLING) * (1 + (double)(steps % DOUBLING) / DOUBLING);
}

/* A build that was preempted looks a thousand times dearer, so one sample counts only so far. */
static void add_sample(struct policy *policy, int price)
{
    if (policy->samples == 0)
        policy->usual_price = (float)price;
    if (policy->samples < PRICE_SAMPLES)
        policy->samples++;
    policy->usual_price +=
        clamp_float((float)price - policy->usual_price, -4 * DOUBLING, 4 * DOUBLING) /
        (float)policy->samples;
}

/* What is usual is what main holds, since that is what a new entry competes with. */
void policy_sample(struct policy *policy, int price)
{
    policy->main_has_turned = true;
    add_sample(policy, price);
}

int policy_weigh(struct policy *policy, int price)
{
    if (!policy->main_has_turned)
        add_sample(policy, price);
    const float doublings = clamp_float(((float)price - policy->usual_price) / DOUBLING,
                                        -GREATEST_WEIGHT, GREATEST_WEIGHT);
    /* Within a factor of two, the difference is as likely to be noise. */
    if (doublings >= -1 && doublings <= 1)
        return 0;
    return (int)(doublings + (doublings < 0 ? -0.5F : 0.5F));
}

static uint64_t weighted(uint64_t amount, int weight)
{
    return weight < 0 ? amount >> -weight : amount << weight;
}

static float count_of(const size_t lengths[2])
{
    return (float)(int64_t)(lengths[PROBATION] + lengths[MAIN]);
}

static float probation_share(const struct policy *policy)
{
    const float earned = SHARE_PER_HIT_RATIO * policy->hit_ratio;
    const float novel = FULL_GHOST_RATIO - policy->ghost_ratio;
    return clamp_float(earned < novel ? earned : novel, LEAST_SHARE, policy->target);
}

/* The ratios are moving averages over a fifth of the entries, or more in a small cache. */
static void average(const struct policy *policy, float *ratio, bool happened)
{
    /* It aims just above 0, since arithmetic on subnormal numbers is slow. */
    *ratio += ((happened ? 1 : FLT_EPSILON) - *ratio) / ((float)policy->capacity * 0.2F + 32);
}

/* Each sample raises the distance by this fraction, and those that return within it lower it by
 * QUANTILE times as much. It settles where the two balance. */
static float distance_step(const struct policy *policy)
{
    return DISTANCE_RATE * (1 << SAMPLE_SHIFT) / ((float)policy->capacity + 1024);
}

static enum queue_name stranger_queue(const struct policy *policy, const size_t lengths[2])
{
    /* Not the present count: the room that a reclaim has made will be wanted again by the next. */
    const float main_room = (1 - probation_share(policy)) * (float)policy->capacity;
    if (policy->hit_ratio < SCAN_HIT_RATIO && (float)(lengths[MAIN] + 1) < main_room)
        return MAIN;
    /* However large the cache, the wait must end before the stamp wraps around. */
    const float wait = clamp_float(STRANGER_HYSTERESIS * policy->reuse_distance * count_of(lengths),
                                   0, (float)(STAMP_MASK - 2 * CLOCK_SKEW) / 2);
    return (float)policy_age(policy, policy->main_stamp) > wait ? MAIN : PROBATION;
}

enum queue_name policy_admit(struct policy *policy, const size_t lengths[2])
{
    if (lengths[MAIN] == 0)
        policy->main_stamp = policy->clock;
    /* A small probation cannot see hits that come later, and a key that is put only once never
     * finds its ghost. So when main has gone stale, probation gets another chance. */
    if ((float)policy_age(policy, policy->main_stamp) >
        STRANGER_HYSTERESIS * GREATEST_DISTANCE * count_of(lengths))
        policy->hit_ratio = policy->target / SHARE_PER_HIT_RATIO;
    average(policy, &policy->ghost_ratio, false);
    return stranger_queue(policy, lengths);
}

enum queue_name policy_welcome_back(struct policy *policy, uint64_t note, int weight,
                                    const size_t lengths[2])
{
    const float count = count_of(lengths) + 1;
    const uint32_t age = policy_age(policy, (uint32_t)note);
    const float distance = (float)age / count;

    average(policy, &policy->ghost_ratio, true);
    if (note & NOTE_SAMPLED && distance < policy->reuse_distance)
        policy->reuse_distance =
            clamp_float(policy->reuse_distance / (1 + QUANTILE * distance_step(policy)),
                        LEAST_DISTANCE, GREATEST_DISTANCE);
    /* Probation is given more only for a key that a little more would have kept. */
    const int entries = note & NOTE_MAIN ? -TARGET_STEP : distance < NEAR_MISS ? TARGET_STEP : 0;
    policy->target =
        clamp_float(policy->target + (float)entries / count, LEAST_TARGET, GREATEST_TARGET);

    /* In a loop a key that main has lost starts again, or each would push out the next. */
    const bool looping = probation_share(policy) < LOOP_SHARE;
    const uint64_t wait = (uint64_t)age * (looping ? LOOP_HYSTERESIS : HYSTERESIS);
    if (!(looping && note & NOTE_MAIN) &&
        (lengths[MAIN] == 0 || wait < weighted(policy_age(policy, policy->main_stamp), weight)))
        return MAIN;
    return stranger_queue(policy, lengths);
}

uint32_t policy_enqueue(struct policy *policy, enum queue_name queue, int weight)
{
    return policy->clock++ << STAMP_SHIFT | (queue == MAIN ? STANDING_MAIN : 0) |
           (uint32_t)(weight + WEIGHT_BIAS);
}

static void publish(struct policy *policy, uint32_t boundary, _Atomic uint32_t *mature)
{
    policy->published = boundary;
    /* Relaxed: see policy_hit_worth. */
    atomic_store_explicit(mature, boundary, memory_order_relaxed);
}

void policy_publish(struct policy *policy, size_t probation_length, _Atomic uint32_t *mature)
{
    /* With no bound in sight, there is no telling how long "just after" is. */
    if (!policy->is_bounded)
        return;
    const uint32_t boundary = (policy->clock - (uint32_t)(probation_length / 4)) << STAMP_SHIFT;
    /* Every reader loads it, so it moves in steps. */
    if (policy->published == ALL_MATURE ||
        (boundary - policy->published) >> STAMP_SHIFT > probation_length / 64)
        publish(policy, boundary, mature);
}

void policy_rest(struct policy *policy, _Atomic uint32_t *mature)
{
    if (policy->published != ALL_MATURE)
        publish(policy, ALL_MATURE, mature);
}

enum queue_name policy_choose(const struct policy *policy, const size_t lengths[2])
{
    const float room = probation_share(policy) * count_of(lengths);
    return lengths[MAIN] == 0 || (float)lengths[PROBATION] >= room ? PROBATION : MAIN;
}

unsigned policy_judge(struct policy *policy, uint32_t standing, unsigned hits, unsigned laps)
{
    const int weight = standing_weight(standing);
    if (standing_queue(standing) == PROBATION) {
        average(policy, &policy->hit_ratio, hits > 0);
        /* The dearest need no hit, and get a second turn to outlast what a scan has left in main.
         */
        return weight == GREATEST_WEIGHT ? 2 : hits >= policy_halves_needed(weight);
    }
    policy->main_stamp = standing >> STAMP_SHIFT;
    /* After a turn in which new keys could have been reused twice, old hits say little. */
    if (weight <= 0 && (float)policy_age(policy, policy->main_stamp) >
                           2 * policy->reuse_distance * (float)policy->capacity)
        return hits > 0;
    return (unsigned)min_u64(laps + weighted(hits, weight), weighted(2, weight > 0 ? weight : 0));
}

uint64_t policy_evict(struct policy *policy, enum queue_name queue, const size_t lengths[2])
{
    policy->is_bounded = true;
    policy->capacity = (uint32_t)min_u64(lengths[PROBATION] + lengths[MAIN], UINT32_MAX);
    if (queue == MAIN)
        return NOTE_MAIN | policy->clock;
    if (++policy->victims % (1 << SAMPLE_SHIFT) != 0)
        return policy->clock;
    policy->reuse_distance = clamp_float(policy->reuse_distance * (1 + distance_step(policy)),
                                         LEAST_DISTANCE, GREATEST_DISTANCE);
    return NOTE_SAMPLED | policy->clock;
}
