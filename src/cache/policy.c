#include "cache/policy.h"

#include "os/numbers.h"

#define LEAST_SHARE 0.02
#define GREATEST_SHARE 0.9
#define GREATEST_WEIGHT 2
/* Prices are in quarters of a doubling. */
#define DOUBLING 4

void policy_init(struct policy *policy, _Atomic uint32_t *mature)
{
    *policy = (struct policy){.share = 0.5, .published = ALL_MATURE};
    atomic_store(mature, ALL_MATURE);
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

static float clamp_float(float value, float bound)
{
    return value > bound ? bound : value < -bound ? -bound : value;
}

/* A build that was preempted looks a thousand times dearer, so one sample counts only so far. */
static void add_sample(struct policy *policy, int price)
{
    if (policy->samples == 0)
        policy->usual_price = (float)price;
    if (policy->samples < 256)
        policy->samples++;
    policy->usual_price +=
        clamp_float((float)price - policy->usual_price, 4 * DOUBLING) / (float)policy->samples;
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
    const float doublings =
        clamp_float(((float)price - policy->usual_price) / DOUBLING, GREATEST_WEIGHT);
    /* Within a factor of two, the difference is as likely to be noise. */
    if (doublings >= -1 && doublings <= 1)
        return 0;
    return (int)(doublings + (doublings < 0 ? -0.5F : 0.5F));
}

static uint64_t weighted(uint64_t amount, int weight)
{
    return weight < 0 ? amount >> -weight : amount << weight;
}

static enum queue_name ghost_queue(uint64_t note)
{
    return note >> 32 & 1 ? MAIN : PROBATION;
}

enum queue_name policy_welcome_back(struct policy *policy, uint64_t note, int weight,
                                    const size_t lengths[2])
{
    const size_t count = max_u64(lengths[PROBATION] + lengths[MAIN], 1);
    const uint32_t age = policy_ghost_age(policy->evicted, note);
    const bool only_just = age < count / 10;
    const bool from_probation = ghost_queue(note) == PROBATION;

    const double entries = from_probation ? (only_just ? 2 : -0.25) : (only_just ? -2 : 0);
    const double share = policy->share + entries / (double)count;
    policy->share = share < LEAST_SHARE      ? LEAST_SHARE
                    : share > GREATEST_SHARE ? GREATEST_SHARE
                                             : share;

    /* A key that main has lost starts again, or a loop just too long would flush main for ever. */
    const uint32_t main_span =
        ((policy->evicted[PROBATION] << STAMP_SHIFT) - policy->main_age) >> STAMP_SHIFT;
    return from_probation && (lengths[MAIN] == 0 || age <= weighted(main_span, weight)) ? MAIN
                                                                                        : PROBATION;
}

uint32_t policy_enqueue(struct policy *policy, enum queue_name queue, int weight)
{
    const uint32_t stamp = queue == PROBATION ? policy->arrivals++ : policy->evicted[PROBATION];
    return stamp << STAMP_SHIFT | (queue == MAIN ? STANDING_MAIN : 0) |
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
    const uint32_t boundary = (policy->arrivals - (uint32_t)(probation_length / 4)) << STAMP_SHIFT;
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
    const double count = (double)(lengths[PROBATION] + lengths[MAIN]);
    return lengths[MAIN] == 0 || (double)lengths[PROBATION] >= policy->share * count ? PROBATION
                                                                                     : MAIN;
}

unsigned policy_judge(struct policy *policy, uint32_t standing, unsigned hits, unsigned laps)
{
    const int weight = standing_weight(standing);
    if (standing_queue(standing) == PROBATION)
        return hits >= policy_halves_needed(weight) || weight == GREATEST_WEIGHT;
    policy->main_age = standing >> STAMP_SHIFT << STAMP_SHIFT;
    return (unsigned)min_u64(laps + weighted(hits, weight), weighted(2, weight > 0 ? weight : 0));
}

uint64_t policy_evict(struct policy *policy, enum queue_name queue)
{
    policy->is_bounded = true;
    return (uint64_t)queue << 32 | ++policy->evicted[queue];
}
