/* What tests and benchmarks share. It uses the public interface alone, and aborts on a surprise. */
#ifndef SUPPORT_SUPPORT_H
#define SUPPORT_SUPPORT_H

#include <purgeable.h>

#include "os/clock.h"
#include "os/numbers.h"

#ifdef __cplusplus
extern "C" {
#endif

/* For programs with no test framework. Unlike assert, it is never compiled out. */
#define REQUIRE(condition) ((condition) ? (void)0 : fail_at(__FILE__, __LINE__, #condition))
__attribute__((noreturn)) void fail_at(const char *file, int line, const char *condition);

/* SplitMix64. */
static inline uint64_t random_next(uint64_t *state)
{
    uint64_t mixed = *state += UINT64_C(0x9e3779b97f4a7c15);
    mixed = (mixed ^ mixed >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    mixed = (mixed ^ mixed >> 27) * UINT64_C(0x94d049bb133111eb);
    return mixed ^ mixed >> 31;
}

static inline uint64_t random_below(uint64_t *state, uint64_t bound)
{
    return random_next(state) % bound;
}

/* Content that follows from the seed, in which no aligned word is zero. */
void pattern_fill(void *data, size_t size, uint64_t seed);
bool pattern_holds(const void *data, size_t size, uint64_t seed);

/* A rebuild function whose context is the seed. */
bool pattern_rebuild(void *data, size_t size, void *seed);

/* A region that has been filled with the pattern and unlocked. */
purgeable_region *unlocked_region(size_t size, uint64_t seed);

void configure(const char *name, const char *value);
void configure_number(const char *name, uint64_t value);
uint64_t statistic(const char *name);
uint64_t cache_statistic(const purgeable_cache *cache, const char *name);

/* These ask the kernel, and not the library. */
uint64_t rss_bytes(void);
uint64_t status_field(const char *name); /* Of /proc/self/status, in its own unit. */
uint64_t peak_rss_bytes(void);
void reset_peak_rss(void);
size_t mapping_count(void);
size_t resident_pages(const void *data, size_t size);

/* How much further than with pages of 4 KiB the kernel's count of RSS may lag, for each thread. */
uint64_t rss_lag(void);

/* Where that is not 0, has the kernel count this thread's faults now. */
void settle_rss(void);

/* Has the kernel reclaim the pages now, which drops those on offer. False if it cannot. */
bool page_out(const void *data, size_t size);

/* Repeats that until the offered page that holds `address` has gone. */
bool force_out(const void *address);

/* Ordinary memory, all of it touched. */
char *map_touched(size_t size);

void sleep_for(uint64_t nanoseconds);

/* Polls for a condition that must come true, with a limit that only a hang would reach. */
#define EVENTUALLY(condition)                                                                      \
    __extension__({                                                                                \
        const uint64_t eventually_deadline = clock_now() + 20 * SECOND;                            \
        bool eventually_held;                                                                      \
        while (!(eventually_held = (condition)) && clock_now() < eventually_deadline)              \
            sleep_for(MILLISECOND);                                                                \
        eventually_held;                                                                           \
    })

/* Runs `body` on `count` threads, numbered from 0, and waits for them. */
void run_threads(size_t count, void (*body)(size_t index, void *context), void *context);

#ifdef __cplusplus
}
#endif

#endif
