/*
 * How readers keep memory alive without writing to anything that another thread uses.
 *
 * Each thread has pins, one for each ref that it has handed out. A pin goes round three states:
 *
 *     FREE --> LOOKING(domain, epoch) --> HOLDING(domain, place) --> FREE, by any thread
 *
 * While LOOKING, the thread may read anything of the domain's that was reachable at that epoch.
 * Once HOLDING, the pin is a hazard pointer to one entry. A writer first makes memory unreachable,
 * then ends the epoch, and frees the memory when a scan (hazards.h) finds no pin LOOKING from that
 * epoch or before, and none HOLDING it. Both states are in one word, so the scan cannot miss the
 * step between them. Each cache is a domain, so a slow reader holds up no other cache's memory.
 */
#ifndef CACHE_EPOCH_PINS_H
#define CACHE_EPOCH_PINS_H

#include <stdbool.h>
#include <stddef.h>

#include "os/sync.h"

/* A pin's word:  | LOOKING: 1 | domain: 26 | place, or the low bits of the epoch: 37 |  */
#define PLACE_BITS 37
#define PLACE_MASK ((UINT64_C(1) << PLACE_BITS) - 1)
#define PIN_LOOKING (UINT64_C(1) << 63)
/* Domain numbers start at 1. */
#define DOMAIN_LIMIT (UINT32_C(1) << (63 - PLACE_BITS))

#define FIRST_PINS 8

struct pin {
    _Atomic uint64_t word;
    _Atomic uint64_t length; /* HOLDING: the bytes from the place on that may be read. */
};

/* A pin that belongs to a lock, for whoever holds that. It only ever LOOKS. */
struct writer_pin {
    struct pin pin;
    struct writer_pin *next;
};

struct domain {
    uint32_t number;
    _Atomic uint64_t looking; /* The word for a pin that starts to look now. */
    _Atomic uint64_t epoch;   /* From 1. */
    struct writer_pin *_Atomic writers;
};

/* One thread's counts for one domain. */
struct score {
    _Atomic uint64_t hits;
    _Atomic uint64_t misses;
};

/* A thread's record. It outlives the thread, as its refs may, and passes to a later one. */
struct reader {
    /* The owner's alone. */
    _Alignas(64) struct pin *cursor;
    struct pin_block *block; /* Where the cursor is; NULL for `first_pins`. */
    uint32_t fast_below; /* Domains with lower numbers may take the fast path. 0 after a fork. */

    uint64_t tick, tick_ends_by; /* See deadline.h. */
    void *spare; /* A record from meta_alloc that the owner expects to need again. */

    /* The owner changes these under the lock of the list of readers. */
    struct score *scores; /* By domain number. */
    uint32_t score_count;
    bool owned;
    _Atomic uint32_t owners; /* How many have left it. */

    _Alignas(64) struct pin first_pins[FIRST_PINS];
    struct reader *next;
};

extern THREAD_LOCAL struct reader *this_reader;

void domain_init(struct domain *domain, uint32_t number);

/* The caller synchronises with others who add. */
void domain_add_writer(struct domain *domain, struct writer_pin *writer);

/* Ends the epoch, and returns it. */
uint64_t domain_end_epoch(struct domain *domain);

struct reader *reader_prepare(uint32_t domain_number);
struct pin *pin_search(struct reader *reader);

/* The calling thread's record, with a score for the domain; or NULL for lack of memory. */
static inline struct reader *reader_for(const struct domain *domain)
{
    struct reader *const reader = this_reader;
    if (__builtin_expect(reader && domain->number < reader->score_count, 1))
        return reader;
    return reader_prepare(domain->number);
}

/* Only the owner adds, so this needs no locked instruction, and it orders nothing. */
static inline void score_add(_Atomic uint64_t *count)
{
    atomic_store_explicit(count, atomic_load_explicit(count, memory_order_relaxed) + 1,
                          memory_order_relaxed);
}

/* A FREE pin, or NULL for lack of memory. Use it before anything else on this thread can. */
static inline struct pin *pin_find(struct reader *reader)
{
    if (__builtin_expect(atomic_load(&reader->cursor->word) == 0, 1))
        return reader->cursor;
    return pin_search(reader);
}

/* The one fence of a get: either a scan sees this, or the get sees what was unlinked before it. */
static inline void pin_look(struct pin *pin, const struct domain *domain)
{
    (void)atomic_exchange(&pin->word, atomic_load(&domain->looking));
}

/* The pin is LOOKING, or the caller has the lock that keeps the place reachable. */
static inline void pin_hold(struct pin *pin, const struct domain *domain, uint64_t place,
                            size_t length)
{
    /* Release: these pair with the loads in a scan, so that what was read while LOOKING has been
     * read before it is freed. */
    atomic_store_explicit(&pin->length, length, memory_order_release);
    atomic_store_explicit(&pin->word, (uint64_t)domain->number << PLACE_BITS | place,
                          memory_order_release);
}

static inline void pin_free(struct pin *pin)
{
    /* Release: pairs with the loads in a scan and in pin_find. */
    atomic_store_explicit(&pin->word, 0, memory_order_release);
}

/* Shows `visit` every thread's pins, a run at a time. If many blocks are unused, it frees them. */
void pins_scan(void (*visit)(const struct pin *pins, size_t count, void *context), void *context);

/* How many pins a scan has to read. */
size_t pins_count(void);

/* About how many are in use, if that is thousands. It reads one pin of each block. */
uint64_t pins_estimate_held(void);

void pins_sum_scores(uint32_t domain_number, uint64_t *hits, uint64_t *misses);

void pins_fork(enum fork_phase phase);

#endif
