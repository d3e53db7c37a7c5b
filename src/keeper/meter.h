/*
 * Each thread's meter, which takes it off the fast path now and then: before it has asked for
 * another 256 KiB, and after it has freed some. These are the moments at which the keeper's debts
 * are paid and the library hears of the heap. Each function keeps errno.
 */
#ifndef KEEPER_METER_H
#define KEEPER_METER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "keeper/arenas.h"
#include "os/sync.h"

struct meter {
    size_t countdown;      /* Bytes that may still be asked for on the fast path. */
    const uint64_t *freed; /* jemalloc's count for this thread, once it has joined. */
    uint64_t fast_until;   /* The value of that at which a free leaves the fast path. */

    size_t wound_to;           /* What the countdown started from. */
    size_t unreported;         /* Bytes that were asked for before that. */
    uint64_t next_look;        /* The value of `freed` at which frees are next reported. */
    const uint64_t *allocated; /* NULL until it has joined. */
    uint64_t highest_balance;  /* Of allocated less freed, since its cache was emptied. */
    struct arena *arena;
    unsigned frees_before_joining;
    unsigned frees_to_sort; /* In a crowd: so many more are checked for their size. */
};

extern THREAD_LOCAL struct meter meter __attribute__((visibility("hidden")));

/* Counts a request, and returns true if it must be reported first. */
static inline bool meter_expires(size_t size)
{
    return __builtin_expect(__builtin_sub_overflow(meter.countdown, size, &meter.countdown), 0);
}

enum route {
    ROUTE_PLAIN,
    ROUTE_CROWD, /* Through crowd.h. */
    ROUTE_LARGE  /* Through large.h. The caller tells the library how much of it is fresh. */
};

/*
 * Reports a request for which the meter has expired, and winds it up again. It takes the plain
 * route unless it `may_divert`.
 */
enum route meter_report(size_t size, bool may_divert);

/*
 * Whether jemalloc has taken this thread on. glibc frees a few blocks on a thread after its
 * destructors have run, and any call but a plain free would then do that, and crash later.
 */
static inline bool meter_thread_is_known(void)
{
    return meter.wound_to > 0 || meter.allocated;
}

static inline bool meter_wants_free(void)
{
    return __builtin_expect(*meter.freed >= meter.fast_until, 0);
}

/* Frees a block of jemalloc's for which meter_wants_free was true. */
void meter_free(void *ptr);

/* The same for a caller that frees or resizes the block itself. */
void meter_report_free(const void *ptr);

/* Called once, to make its thread key. */
void meter_start(void);

/* In the child of a fork. */
void meter_after_fork(void);

#endif
