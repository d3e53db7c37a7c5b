/*
 * The program's ordinary heap, as far as it is jemalloc's. Only freed pages are ever touched.
 * Any thread may call. errno is not kept.
 *
 * Under the shim, jemalloc's two decay stages carry out the settings: a freed page is offered to
 * the kernel by `offer_after`, and dropped by `heap_idle`.
 */
#ifndef HEAP_HEAP_H
#define HEAP_HEAP_H

#include <stdbool.h>
#include <stdint.h>

/*
 * The shim's jemalloc options. The decay times are those of the default settings, each a
 * millisecond off, so that any other reading shows that the user has chosen their own. Without
 * oversize_threshold:0, jemalloc drops every buffer of 8 MiB or more as soon as it is freed.
 */
#define HEAP_DIRTY_DECAY_MS 999
#define HEAP_MUZZY_DECAY_MS 8999
#define HEAP_OPTIONS "dirty_decay_ms:999,muzzy_decay_ms:8999,oversize_threshold:0"

struct heap_usage {
    uint64_t allocated; /* Live allocations. */
    uint64_t active;    /* The pages that they are on. */
    uint64_t kept;      /* Freed pages that are still resident or on offer. */
};

/* Says that the shim is loaded, which hands the decay times to the settings. */
void heap_manage(void);

/* Passes changes of `offer_after` and `heap_idle` on to jemalloc. */
void heap_settings_changed(void);

/* Takes tens of microseconds and no system call. Fails if jemalloc keeps no statistics. */
bool heap_measure(struct heap_usage *usage);

/* Drops every freed page. */
void heap_purge(void);

/* Offers every freed page to the kernel now. */
void heap_offer(void);

/* Lets decay catch up with the clock, which jemalloc otherwise does only inside malloc. */
void heap_decay(void);

#endif
