/*
 * How much to free, and when to look again. Readings and the time go in and a decision comes out:
 * the policy itself reads neither the system nor the settings.
 *
 * Two bounds apply. One is the configured threshold. The other comes from the pool, a cgroup or
 * the machine, that has least to spare: a process may hold seven times what it leaves free there.
 * One process alone thus gets 7/8 of a pool, and several settle on equal shares without knowing
 * of each other, because only the larger ones are over their bound.
 */
#ifndef RECLAIM_POLICY_H
#define RECLAIM_POLICY_H

#include "base/settings.h"
#include "os/clock.h"
#include "os/numbers.h"
#include "os/process.h"
#include "os/system.h"

/* Memory that changes by no more than this between two looks counts as still. */
#define POLICY_TRICKLE (256 * KIB)
/* The longest sleep of a quiet process at its threshold. It keeps the response under 100 ms. */
#define POLICY_QUIET_SLEEP (90 * MILLISECOND)
/* If a neighbour takes the room of a resting process, the kernel helps itself. So such a process
 * reads the system only this often. */
#define POLICY_RESTING_AGE (2 * SECOND)

struct preferences {
    struct value threshold;
    struct value target;
    bool follow_system;
};

static inline struct preferences preferences_from_settings(void)
{
    return (struct preferences){.threshold = setting_value(SETTING_RSS_THRESHOLD),
                                .target = setting_value(SETTING_RSS_TARGET),
                                .follow_system = setting_is_on(SETTING_SYSTEM_PRESSURE)};
}

struct readings {
    struct resident rss;
    struct system_memory system;
    struct resident rss_then; /* RSS when `system` was read, which is done less often. */
    bool resting; /* The process has been idle for so long that its unlocked memory is on offer. */
};

/* Both are UNLIMITED if the bound does not apply. */
struct bound {
    uint64_t threshold;
    uint64_t target;
};

/* Where the lower bound came from. The `threshold_source` counter reports these numbers. */
enum origin {
    ORIGIN_NONE = 0,
    ORIGIN_SETTING = 1,
    ORIGIN_LIMIT = 2, /* `auto`, when system pressure is not followed or cannot be read. */
    ORIGIN_CGROUP = 3,
    ORIGIN_MACHINE = 4
};

struct bounds {
    struct bound own;
    struct bound system;
    struct pool pool; /* The one that set the system's bound. */
    enum origin origin;
};

struct decision {
    uint64_t wanted; /* Bytes to free now. */
    bool by_system;  /* The system's bound asked for more than the configured one. */
    bool urgent;     /* The pool is almost out of memory. */
};

/* What the policy remembers while RSS cannot be brought under the threshold. Starts as zeros. */
struct backoff {
    uint64_t floor; /* The RSS that the last full effort reached. */
    uint64_t delay;
    uint64_t retry_at;
};

struct bounds policy_bounds(const struct preferences *preferences, const struct readings *readings);

/* The lower of the two thresholds. */
uint64_t policy_threshold(const struct bounds *bounds);

/* `incoming` is memory that the caller is about to touch. */
struct decision policy_decide(const struct bounds *bounds, struct resident rss, uint64_t incoming);

/* What to do about a block that the program may fill, or may never touch. */
struct forecast {
    uint64_t incoming; /* The bytes to make room for now. */
    bool watch;        /* The rest would cross a bound, so the thread must look often. */
    bool offer;        /* The kernel may have to make room sooner than the thread can. */
};

struct forecast policy_forecast(const struct bounds *bounds, const struct readings *readings,
                                uint64_t bytes, bool watched);

/* How many bytes may be allocated before the next look. */
uint64_t policy_credit(const struct bounds *bounds, uint64_t rss);

/* Whether the system must be read again, `age` nanoseconds after the last time. */
bool policy_system_is_stale(const struct bounds *bounds, const struct readings *readings,
                            uint64_t incoming, uint64_t age, bool moving);

/* Whether the pool has lost enough since it had `available` to be worth watching closely. */
bool policy_pool_is_draining(const struct bounds *bounds, uint64_t rss, uint64_t available);

/* Whether the system has so much to spare that an offer can wait. */
bool policy_has_ample_room(const struct system_memory *system);

/* The thread's next sleep. `moving` says that memory has changed since the `previous` one. */
uint64_t policy_sleep(const struct bounds *bounds, uint64_t rss, uint64_t previous, bool moving);

/* Whether a full effort, which purges the heap and tells the callbacks, is worth making. */
bool backoff_allows(const struct backoff *backoff, uint64_t rss, uint64_t now);

/* Records a full effort that fell short, and left RSS at `rss`. */
void backoff_extend(struct backoff *backoff, uint64_t rss, uint64_t now);

#endif
