/*
 * The addresses that jemalloc has for its arenas, apart from the pool's. Nothing here waits or
 * calls jemalloc, so a signal handler may ask.
 */
#ifndef KEEPER_TERRITORY_H
#define KEEPER_TERRITORY_H

#include <stdbool.h>
#include <stddef.h>

/* Says that jemalloc has mapped a range, or unmapped one. */
void territory_add(const void *start, size_t size);
void territory_remove(const void *start, size_t size);

/* It may err towards true. */
bool territory_overlaps(const void *start, size_t size);

#endif
