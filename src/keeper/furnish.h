/* Putting the pool's pages under a new block. The caller holds the pool's lock. */
#ifndef KEEPER_FURNISH_H
#define KEEPER_FURNISH_H

#include "keeper/pool.h"

/* Finds kept addresses that can be the block as they lie, or returns NULL. */
char *furnish_find_place(const struct order *order);

bool furnish_fits_at(const char *start, const struct order *order);

/* Makes the pieces at `start` the block's, moves pages in and out, and fills in the results. */
void furnish(char *start, struct order *order);

#endif
