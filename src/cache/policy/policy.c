#include "cache/policy/policy.h"

#include <float.h>

#include "os/numbers.h"

/* Probation's share of the entries. */
#define LEAST_SHARE 0.012F
#define LEAST_TARGET 0.3F
#define GREATEST_TARGET 0.9F
#define SHARE_PER_HIT_RATIO 2
/* The entries by which one ghost moves the target. */
#define TARGET_STEP 32
/* The age, in ticks for each entry, of a ghost that probation has only just lost. */
#define NEAR_MISS 0.06F
/* Some ghosts are lost, so this ratio is as good as all. */
#define FULL_GHOST_RATIO 0.875F
/* Below this return ratio, keys do not come back, and probation has at least BLIND_SHARE. */
#define LEAST_RETURN_RATIO 0.2F
#define BLIND_SHARE 0.45F
/* Below this hit ratio, probation is only passing a scan or a loop through. */
#define SCAN_HIT_RATIO 0.05F
/* Above this ghost ratio, the same keys keep coming round. */
#define LOOP_GHOST_RATIO 0.65F

/* How many of a key's reuse distances main's head must have waited, to give way to it. */
#define HYSTERESIS 1.5F
/* The same in a loop: for one reuse, and for each of two in a row. */
#define LOOP_HYSTERESIS 16
#define PROMISE_HYSTERESIS 2
/* The same for a key with no ghost, which is judged by the reuse distance of others. */
#define STRANGER_HYSTERESIS 3
/* In ticks for each entry. With less, new keys could go through main as through one FIFO. */
#define LEAST_DISTANCE 1.0F
#define GREATEST_DISTANCE 11.0F
#define DISTANCE_RATE 0.5F
#define QUANTILE 4

/* One of probation's victims in so many is a sample. */
#define SAMPLE_PERIOD 32
/* Samples are few, so the return ratio moves at this fraction of the rate of the others. */
#define RETURN_PACE 0.4F

#define GREATEST_WEIGHT 2
/* Prices are in quarters of a doubling. */
#define DOUBLING 4
#define PRICE_SAMPLES 256

static float clamp_float(float value, float least, float greatest)
{
    return value < least ? least : value > greatest ? greatest : value;
}

/* The ratios are moving averages over a fifth of the entries, or more in a small cache. */
static void set_capacity(struct policy *policy, uint32_t capacity)
{
    policy->capacity = capacity;
    policy->rate = 1 / ((float)capacity * 0.2F + 64);
}

void policy_init(struct policy *policy, _Atomic uint32_t *mature)
{
    *policy = (struct policy){.target = LEAST_TARGET,
                              .hit_ratio = 0.125F,
                              .reuse_distance = GREATEST_DISTANCE,
                              .published = ALL_MATURE};
    set_capacity(policy, 0);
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
    shared->return_ratio =
        clamp_float(shared->return_ratio + (replica->return_ratio - base->return_ratio), 0, 1);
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
        set_capacity(shared, replica->capacity);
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
    if (policy->return_ratio < LEAST_RETURN_RATIO)
        return policy->target > BLIND_SHARE ? policy->target : BLIND_SHARE;
    const float earned = SHARE_PER_HIT_RATIO * policy->hit_ratio;
    const float novel = FULL_GHOST_RATIO - policy->ghost_ratio;
    return clamp_float(earned < novel ? earned : novel, LEAST_SHARE, policy->target);
}

static void average(float *ratio, float value, float rate)
{
    /* It aims just above 0, since arithmetic on subnormal numbers is slow. */
    *ratio += (value + FLT_EPSILON - *ratio) * rate;
}

/* `returns` is the number of returning keys that this one stands for. */
static void count_arrival(struct policy *policy, float returns)
{
    average(&policy->ghost_ratio, returns > 0 ? 1 : 0, policy->rate);
    average(&policy->return_ratio, returns, policy->rate * RETURN_PACE);
    policy->return_ratio = clamp_float(policy->return_ratio, 0, 1);
}

/* Each sample raises the distance by this fraction, and those that return within it lower it by
 * QUANTILE times as much. It settles where the two balance. */
static float distance_step(const struct policy *policy)
{
    return DISTANCE_RATE * SAMPLE_PERIOD / ((float)policy->capacity + 1024);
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
    count_arrival(policy, 0);
    return stranger_queue(policy, lengths);
}

static bool is_sooner(const struct policy *policy, uint64_t note, int weight, float hysteresis)
{
    return (float)policy_age(policy, (uint32_t)note) * hysteresis <
           (float)(int64_t)weighted(policy_age(policy, policy->main_stamp), weight);
}

bool policy_is_promising(const struct policy *policy, uint64_t note, int weight)
{
    return is_sooner(policy, note, weight, PROMISE_HYSTERESIS);
}

static bool displaces(const struct policy *policy, uint64_t note, int weight)
{
    if (policy->hit_ratio >= SCAN_HIT_RATIO && policy->ghost_ratio <= LOOP_GHOST_RATIO)
        return is_sooner(policy, note, weight, HYSTERESIS);
    /* A key that main has lost starts again, or each would push out the next. */
    if (note & NOTE_MAIN)
        return false;
    return is_sooner(policy, note, weight,
                     note & NOTE_PROMISING ? PROMISE_HYSTERESIS : LOOP_HYSTERESIS);
}

enum queue_name policy_welcome_back(struct policy *policy, uint64_t note, int weight,
                                    const size_t lengths[2])
{
    const float one_entry = 1 / (count_of(lengths) + 1);
    const float distance = (float)policy_age(policy, (uint32_t)note) * one_entry;

    /* The older a sample is, the more of its kind have been lost. */
    const float rarity = clamp_float(distance, 1, GREATEST_DISTANCE);
    count_arrival(policy, note & NOTE_SAMPLED ? SAMPLE_PERIOD * rarity * rarity : 1);
    if (note & NOTE_SAMPLED && distance < policy->reuse_distance)
        policy->reuse_distance =
            clamp_float(policy->reuse_distance / (1 + QUANTILE * distance_step(policy)),
                        LEAST_DISTANCE, GREATEST_DISTANCE);
    /* Probation is given more only for a key that a little more would have kept. */
    const int entries = note & NOTE_MAIN ? -TARGET_STEP : distance < NEAR_MISS ? TARGET_STEP : 0;
    policy->target =
        clamp_float(policy->target + (float)entries * one_entry, LEAST_TARGET, GREATEST_TARGET);

    if (lengths[MAIN] == 0 || displaces(policy, note, weight))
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
        average(&policy->hit_ratio, hits > 0 ? 1 : 0, policy->rate);
        /* The dearest need no hit, and get a second turn to outlast what a scan has left in main.
         */
        return weight == GREATEST_WEIGHT ? 2 : hits >= policy_halves_needed(weight);
    }
    policy->main_stamp = standing >> STAMP_SHIFT;
    return (unsigned)min_u64(laps + weighted(hits, weight), weighted(2, weight > 0 ? weight : 0));
}

uint64_t policy_evict(struct policy *policy, enum queue_name queue, const size_t lengths[2])
{
    policy->is_bounded = true;
    const uint32_t count = (uint32_t)min_u64(lengths[PROBATION] + lengths[MAIN], UINT32_MAX);
    if (count != policy->capacity)
        set_capacity(policy, count);
    if (queue == MAIN)
        return NOTE_MAIN | policy->clock;
    if (++policy->victims % SAMPLE_PERIOD != 0)
        return policy->clock;
    policy->reuse_distance = clamp_float(policy->reuse_distance * (1 + distance_step(policy)),
                                         LEAST_DISTANCE, GREATEST_DISTANCE);
    return NOTE_SAMPLED | policy->clock;
}
