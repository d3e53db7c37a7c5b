/*
 * The pool: the pages of freed large blocks, for any thread and any size.
 *
 * jemalloc keeps freed pages in one arena and at one address, so a request from another thread, or
 * for a larger size, takes fresh ones and the peak grows. Here a new block is made where kept pages
 * lie if it fits there, and whatever it still lacks is moved under it with mremap, which takes no
 * fault and no copy.
 *
 * Any thread may call. Nothing here calls jemalloc or the library. Ranges are whole pages.
 */
#ifndef KEEPER_POOL_H
#define KEEPER_POOL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "os/sync.h"

/* A request for a block. Offsets are from its start. */
struct order {
    size_t size;
    size_t alignment;
    size_t headroom;           /* A new mapping goes on for so long after the block. */
    size_t fill_from, fill_to; /* The part that is to get pages. The rest, after it, is spare. */
    bool may_move;
    bool will_grow; /* So it wants kept addresses after it, and pages in its spare part. */

    /* The results, which start as 0. */
    size_t reused;     /* The bytes of that part that got pages. */
    size_t zeros_from; /* The block has only zeros from here on. */
};

/* Makes a block of kept addresses, or returns NULL. */
char *pool_claim(struct order *order);

/* Claims the addresses from `start` on, if they are all kept. */
bool pool_claim_at(char *start, struct order *order);

/* Makes a block of a new mapping. Its headroom is kept, for any block to claim. */
void pool_enter(char *start, struct order *order);

/*
 * Says that the program now uses `used` of a block's `size` bytes. The pages of what it has given
 * up are dropped. Returns the bytes that it has grown into and that have no pages yet.
 */
size_t pool_note_use(char *start, size_t used, size_t size);

/*
 * Takes a block back, or the end of one. `may_ask` lets it ask the kernel which pages were
 * touched, without which it takes them all to be resident.
 */
void pool_give(char *start, size_t size, bool may_ask);

/* Takes a mapping that was never a block. */
void pool_adopt(char *start, size_t size);

/*
 * Moves content from one live block to another, and leaves zeros. It stops at the first piece that
 * cannot be moved, and returns the bytes before that.
 */
size_t pool_move(char *from, char *to, size_t size);

/* Whether a live block of the pool's is at the address. */
bool pool_has_block(const void *address);

/* Says that a block has lost its pages, so that it is unmapped when it is given back. */
void pool_disown(char *start, size_t size);

enum alteration {
    ALTERED_TO_EMPTY, /* Its pages have been dropped, or may be. */
    ALTERED_TO_HUGE,
    ALTERED_OTHERWISE
};

/*
 * Says that the program has changed the mapping of some range, which need not be a block. It never
 * waits, so it is safe in a signal handler and while a collector has stopped the other threads.
 * Returns whether the range may be the pool's.
 */
bool pool_note_altered(void *start, size_t size, enum alteration alteration);

/* The bytes of kept pages, and those of live blocks. Neither takes a lock. */
uint64_t pool_kept(void);
uint64_t pool_live(void);

/* Drops about so many bytes of kept pages, the oldest first, and returns how many it did. */
uint64_t pool_shed(uint64_t bytes);

/* As pool_shed, but it never waits. */
uint64_t pool_try_shed(uint64_t bytes);

/* Offers what was freed at or before one time, and drops what was at or before the other. */
void pool_sweep(uint64_t offer_until, uint64_t drop_until);

/* Gives all kept addresses back. Returns false if there were none. It never waits. */
bool pool_try_empty(void);

/* A child gets no kept page. Sharing them would cost it memory, and both sides copies. */
void pool_fork(enum fork_phase phase);

#endif
