/*
 * The keeper decides which freed pages the heap may keep. Those of large blocks are in the pool,
 * and the rest in jemalloc's arenas. There are three rules:
 *
 *   - Freed pages never raise the peak. Whatever is about to touch fresh pages, in the heap or
 *     outside it, runs up a debt, which is paid by giving up as many kept ones.
 *   - With the library's thread, pages are offered after `offer_after` and dropped after
 *     `heap_idle`. Without it nothing would return them later, so only an allowance like glibc's
 *     is kept.
 *   - A forked child does not keep its parent's.
 *
 * A user who gives jemalloc a decay time gets jemalloc's policy instead.
 *
 * Any thread may call, from outside jemalloc unless a function says otherwise. The keeper's lock
 * ranks below all of the library's, and above the pool's and jemalloc's. errno is not kept.
 */
#ifndef KEEPER_KEEPER_H
#define KEEPER_KEEPER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "keeper/arenas.h"

/*
 * Makes the thread keys and registers the fork handlers of jemalloc, the keeper and the library. It
 * does not start jemalloc, since there may be no environment yet. May be repeated.
 */
void keeper_register(void);

/* Starts jemalloc, and does the above. May be repeated. */
void keeper_start(void);

/*
 * Takes over from jemalloc's policy. It is left until the heap has grown a little, since the first
 * call to jemalloc's controls is slow. May be repeated.
 */
void keeper_manage(void);

bool keeper_is_managing(void);

/* The calling thread's arena, adopted; or NULL. */
struct arena *keeper_adopt_arena(void);

/* Pays for `fresh` bytes that are about to be touched, and for all that the arenas have taken. */
void keeper_pay(uint64_t fresh);

/* As keeper_pay, for the program's own mapping. It never waits, and does not call jemalloc. */
void keeper_pay_at_once(uint64_t fresh);

/* Has the arenas' surplus join the pool, if that has fewer than so many bytes. */
void keeper_gather(uint64_t bytes);

/* Keeps to the allowance, after a thread has freed some memory. */
void keeper_after_frees(void);

/* Likewise after a large block. It does not call jemalloc, so a hook may call it. */
void keeper_after_large_free(size_t size);

/* Drops every freed page. */
void keeper_purge(void);

#endif
