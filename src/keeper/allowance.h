/*
 * How many freed pages a process may keep when no thread will return them later.
 *
 * glibc keeps the holes in its heap and next to nothing else, until it has seen a large block
 * freed; from then on it keeps twice that block's size, if it is at most 32 MiB. Here the allowance
 * grows to the same bound, but only by the pages that were returned and then wanted again.
 *
 * Any thread may call, and nothing here calls jemalloc. Races only blur an estimate.
 */
#ifndef KEEPER_ALLOWANCE_H
#define KEEPER_ALLOWANCE_H

#include <stdbool.h>

#include "os/numbers.h"

#define LEAST_ALLOWANCE MIB

/* The bytes that are kept beyond an `allowance` from the library's terms. */
uint64_t allowance_excess(uint64_t allowance);

/* Says that pages have been returned for want of allowance. */
void allowance_note_returned(uint64_t bytes);

/* Says that fresh pages have been taken, perhaps in their place. */
void allowance_note_taken(uint64_t bytes);

/* Says that a large block has been freed. Returns false if glibc would never keep one like it. */
bool allowance_note_freed(uint64_t size);

/* The largest such block that it would keep. glibc reuses pages up to that size. */
uint64_t allowance_recurring_size(void);

/* Goes back to the least allowance. */
void allowance_forget(void);

#endif
