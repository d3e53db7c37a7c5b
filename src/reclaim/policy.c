#include "reclaim/policy.h"

#include "base/parse.h"
#include "os/clock.h"
#include "os/numbers.h"

/* How fast a program is assumed able to fill memory: 4 GB a second. */
#define FILL_BYTES_PER_NANOSECOND 4

/* The room that the thread needs in order to keep ahead of such a program. */
#define HEAD_START (64 * MIB)

/* A second of filling, in which the thread notices and the kernel is offered what is idle. */
#define AMPLE_ROOM (4 * GIB)

#define SHORTEST_SLEEP (2 * MILLISECOND)
/* Reading the system costs more than reading RSS, so a still pool is read only this often. */
#define QUIET_SYSTEM_AGE (250 * MILLISECOND)

static const struct bound unbounded = {UNLIMITED, UNLIMITED};

static uint64_t part_of(uint64_t whole, uint64_t millionths)
{
    return whole / WHOLE * millionths + whole % WHOLE * millionths / WHOLE;
}

/* What is left alone in a pool, for the kernel and for spikes. */
static uint64_t reserve_of(struct pool pool)
{
    return min_u64(pool.limit / 25, 512 * MIB);
}

static uint64_t target_below(uint64_t threshold, struct value target)
{
    if (target.form == FORM_PERCENTAGE)
        return part_of(threshold, target.number);
    return min_u64(target.number, threshold);
}

/* Mapped files are page cache, which the pool counts as available, so they are passed through. */
static struct bound pool_bound(struct pool pool, const struct preferences *preferences,
                               const struct readings *readings)
{
    if (pool.limit == UNLIMITED)
        return unbounded;
    const uint64_t held = readings->rss_then.total - readings->rss_then.file;
    const uint64_t reachable = min_u64(saturating_add(held, pool.available), pool.limit);
    const uint64_t allowed = saturating_sub(reachable, reserve_of(pool)) / 8 * 7;

    const uint64_t file = readings->rss.file;
    uint64_t target = saturating_add(file, allowed / 10 * 9);
    if (preferences->target.form == FORM_PERCENTAGE)
        target = saturating_add(file, target_below(allowed, preferences->target));
    else if (preferences->threshold.form == FORM_AUTO)
        target = min_u64(target, preferences->target.number);
    return (struct bound){.threshold = saturating_add(file, allowed), .target = target};
}

static uint64_t own_threshold(struct value threshold, uint64_t limit, bool system_applies)
{
    if (threshold.form == FORM_SIZE)
        return threshold.number;
    if (limit == UNLIMITED || threshold.form == FORM_OFF)
        return UNLIMITED;
    if (threshold.form == FORM_PERCENTAGE)
        return part_of(limit, threshold.number);
    return system_applies ? UNLIMITED : limit / 5 * 4;
}

struct bounds policy_bounds(const struct preferences *preferences, const struct readings *readings)
{
    const struct system_memory *const system = &readings->system;
    struct bounds bounds = {.own = unbounded, .system = unbounded, .pool = {UNLIMITED, UNLIMITED}};
    if (preferences->follow_system) {
        const struct bound group = pool_bound(system->cgroup.tightest, preferences, readings);
        const struct bound machine = pool_bound(system->machine, preferences, readings);
        const bool by_group = group.threshold < machine.threshold;
        bounds.system = by_group ? group : machine;
        bounds.pool = by_group ? system->cgroup.tightest : system->machine;
        if (bounds.system.threshold != UNLIMITED)
            bounds.origin = by_group ? ORIGIN_CGROUP : ORIGIN_MACHINE;
    }

    /* A limit whose use could not be read is no part of the system's bound. */
    const bool system_applies =
        bounds.origin != ORIGIN_NONE &&
        (system->cgroup.lowest_limit == UNLIMITED || system->cgroup.tightest.limit != UNLIMITED);
    const uint64_t own = own_threshold(preferences->threshold, system->limit, system_applies);
    if (own != UNLIMITED) {
        bounds.own = (struct bound){own, target_below(own, preferences->target)};
        if (own <= bounds.system.threshold)
            bounds.origin =
                preferences->threshold.form == FORM_AUTO ? ORIGIN_LIMIT : ORIGIN_SETTING;
    }
    return bounds;
}

uint64_t policy_threshold(const struct bounds *bounds)
{
    return min_u64(bounds->own.threshold, bounds->system.threshold);
}

static uint64_t excess_over(struct bound bound, uint64_t rss)
{
    return rss > bound.threshold ? rss - bound.target : 0;
}

struct decision policy_decide(const struct bounds *bounds, struct resident rss, uint64_t incoming)
{
    const uint64_t projected = saturating_add(rss.total, incoming);
    const uint64_t own = excess_over(bounds->own, projected);
    const uint64_t excess = excess_over(bounds->system, projected);
    if (excess == 0)
        return (struct decision){.wanted = own};

    /* Every process in the pool sees the same shortfall. If each met all of it, they would free
     * many times too much, so each meets its share and looks again. */
    const uint64_t used = max_u64(bounds->pool.limit - bounds->pool.available, 1);
    const double share = (double)clamp_u64(rss.total - rss.file, used / 4, used) / (double)used;
    const uint64_t deficit = saturating_sub(reserve_of(bounds->pool), bounds->pool.available);
    const uint64_t damped = (uint64_t)((double)min_u64(excess, QUANTITY_MAX) * share);
    const uint64_t system = clamp_u64(damped, saturating_add(incoming, deficit), excess);
    return (struct decision){
        .wanted = max_u64(own, system), .by_system = system > own, .urgent = deficit > 0};
}

/* A block that is larger than the threshold could not be made to fit by any discarding. */
struct forecast policy_forecast(const struct bounds *bounds, const struct readings *readings,
                                uint64_t bytes, bool watched)
{
    const uint64_t threshold = policy_threshold(bounds);
    const uint64_t incoming = bytes > threshold ? 0 : min_u64(bytes, watched ? HEAD_START : bytes);
    const uint64_t projected = saturating_add(readings->rss.total, bytes);
    const bool crosses = incoming < bytes && projected > threshold;
    return (struct forecast){.incoming = incoming,
                             .watch = crosses,
                             .offer = crosses && projected > bounds->system.threshold &&
                                      (!watched || bytes <= readings->system.limit)};
}

uint64_t policy_credit(const struct bounds *bounds, uint64_t rss)
{
    /* Other processes spend the system's room too. */
    const uint64_t room = min_u64(saturating_sub(bounds->own.threshold, rss) / 2,
                                  saturating_sub(bounds->system.threshold, rss) / 8);
    /* Far above the threshold, a look may walk many locked regions to no purpose. */
    const uint64_t least = max_u64(256 * KIB, saturating_sub(rss, policy_threshold(bounds)) / 64);
    return clamp_u64(room, least, 64 * MIB);
}

static uint64_t time_to_fill(struct bound bound, uint64_t rss)
{
    return saturating_sub(bound.threshold, rss) / FILL_BYTES_PER_NANOSECOND;
}

bool policy_system_is_stale(const struct bounds *bounds, const struct readings *readings,
                            uint64_t incoming, uint64_t age, bool moving)
{
    const bool resting = readings->resting && !moving;
    const uint64_t longest = resting ? POLICY_RESTING_AGE : SECOND;
    if (bounds->system.threshold == UNLIMITED)
        return age >= longest;
    const uint64_t then = readings->rss_then.total;
    const uint64_t grown = saturating_sub(saturating_add(readings->rss.total, incoming), then);
    if (grown > saturating_sub(bounds->system.threshold, then) / 8)
        return true;
    const uint64_t shortest = resting ? longest : moving ? SHORTEST_SLEEP : QUIET_SYSTEM_AGE;
    return age >= clamp_u64(time_to_fill(bounds->system, then), shortest, longest);
}

bool policy_pool_is_draining(const struct bounds *bounds, uint64_t rss, uint64_t available)
{
    const uint64_t room = saturating_sub(bounds->system.threshold, rss);
    return saturating_sub(available, bounds->pool.available) > max_u64(room / 16, POLICY_TRICKLE);
}

static bool is_ample(struct pool pool)
{
    return pool.available >= min_u64(pool.limit / 2, AMPLE_ROOM);
}

/* What cannot be read is not counted on. */
bool policy_has_ample_room(const struct system_memory *system)
{
    return system->machine.limit != UNLIMITED && is_ample(system->machine) &&
           (system->cgroup.tightest.limit != UNLIMITED ? is_ample(system->cgroup.tightest)
                                                       : system->cgroup.lowest_limit == UNLIMITED);
}

uint64_t policy_sleep(const struct bounds *bounds, uint64_t rss, uint64_t previous, bool moving)
{
    const uint64_t safe =
        min_u64(time_to_fill(bounds->own, rss), time_to_fill(bounds->system, rss));
    const uint64_t least = moving ? SHORTEST_SLEEP : saturating_mul(previous, 2);
    return max_u64(safe, clamp_u64(least, SHORTEST_SLEEP, POLICY_QUIET_SLEEP));
}

bool backoff_allows(const struct backoff *backoff, uint64_t rss, uint64_t now)
{
    return now >= backoff->retry_at || rss > backoff->floor + max_u64(backoff->floor / 32, MIB);
}

void backoff_extend(struct backoff *backoff, uint64_t rss, uint64_t now)
{
    backoff->floor = rss;
    backoff->delay = clamp_u64(2 * backoff->delay, 10 * MILLISECOND, 400 * MILLISECOND);
    backoff->retry_at = now + backoff->delay;
}
