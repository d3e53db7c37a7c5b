/*
 * The arenas that jemalloc gives to threads, which hold all blocks but the large ones.
 *
 * jemalloc's statistics take microseconds for each arena, and do not say when fresh pages are
 * about to be touched. So an adopted arena gets hooks that call its unused addresses uncommitted.
 * jemalloc then commits exactly the pages that it hands out afresh, and decommits those that it
 * returns, and what is committed but not active is what it keeps. Reading that is two loads.
 *
 * It has no age for a freed page, and no way to release some of an arena's and keep the rest. So
 * its own decay, which starts at once, is stopped, and an arena's pages go together once more than
 * half of them have been idle for long enough.
 *
 * Functions that purge or offer need the keeper's lock, as does adoption. Any thread may call the
 * others.
 */
#ifndef KEEPER_ARENAS_H
#define KEEPER_ARENAS_H

#include <jemalloc/jemalloc.h>
#include <stdbool.h>
#include <stdint.h>

/* Centuries, and not jemalloc's -1 for never, so that any other time shows a choice of the user's.
 */
#define STOPPED_DECAY_MS 9000000000000

struct arena;

/*
 * Leaves every arena that is not adopted to jemalloc's own decay. Returns false if the user has
 * chosen a decay time, in which case none may be adopted.
 */
bool arenas_start(void);

/* `defaults` are jemalloc's own hooks. Called once, before any adoption. */
bool arenas_prepare(extent_hooks_t *defaults);

/* Whether `index` is one that jemalloc gives to threads, and not one that the program has made. */
bool arenas_is_automatic(unsigned index);

/* NULL if it has not been adopted. */
struct arena *arenas_find(unsigned index);

/* NULL if it is the program's, or has hooks of the program's. */
struct arena *arenas_adopt(unsigned index);

/* Says that a thread is about to take `bytes` from the arena, so those are not idle. */
void arena_note_use(struct arena *arena, uint64_t bytes);

/* The bytes of fresh pages that the adopted arenas have ever taken. */
uint64_t arenas_fresh(void);

/* Holes of up to this share of what is active are no surplus. */
#define HOLE_SHARE 8

struct arena_totals {
    uint64_t active;
    uint64_t kept;
    uint64_t surplus;      /* What is kept beyond the holes that any heap in use has. */
    struct arena *richest; /* The one with the most surplus, or NULL. */
};

struct arena_totals arenas_total(void);

/* No more than so many have been adopted. */
unsigned arenas_count(void);

enum destination {
    TO_KERNEL,
    TO_POOL /* The long runs of pages, that is. The kernel gets the rest. */
};

/* Returns the bytes that it had kept. */
uint64_t arena_purge(struct arena *arena, enum destination destination);

/* Purges every arena that keeps anything. */
void arenas_purge(void);

void arenas_offer(void);

/* Offers or drops the pages whose time has come. */
void arenas_decay(uint64_t now, uint64_t offer_after, uint64_t drop_after);

#endif
