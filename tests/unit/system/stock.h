/* A stock of unlocked regions for the reclaimer to work on, oldest first. A test has one. */
#ifndef UNIT_SYSTEM_STOCK_H
#define UNIT_SYSTEM_STOCK_H

#include "unit/harness.h"

#define STOCK_SIZE (256 * KIB)

extern purgeable_region *stock[1024];
extern size_t stock_count;

void stock_add(uint64_t bytes);

/* The bytes that have not been discarded. Asking does not count as use. */
uint64_t stock_left(void);

/* Checks that the first `count` regions are gone from memory, and that the rest are intact. */
void assert_stock_lost(size_t count);

/* Sets the threshold that far above the present RSS, and returns it. */
uint64_t threshold_above(uint64_t room);

#endif
