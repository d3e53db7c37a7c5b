/*
 * Where records live, and how the reclaimer walks them. Blocks of records are never freed, which
 * is what lets a walk take no lock; an empty block gives its pages back.
 */
#ifndef REGION_TABLE_H
#define REGION_TABLE_H

#include "region/record.h"

/* A FREE record, or NULL. */
purgeable_region *table_alloc(void);
void table_free(purgeable_region *region);

/* Says whether walks should visit the record. The caller has it claimed, or has just made it. */
void table_set_holding(purgeable_region *region, bool holding);

struct recipe table_recipe(const purgeable_region *region);
void table_set_recipe(purgeable_region *region, struct recipe recipe);

/* Starts as zeros. */
struct table_walk {
    struct block *block;
    size_t next_mask;
    uint64_t mask;
    purgeable_region *records;
};

bool table_walk_refill(struct table_walk *walk);

/* The next record that holds content, or NULL. It may change, or be freed, at any moment. */
static inline purgeable_region *table_walk_next(struct table_walk *walk)
{
    if (walk->mask == 0 && !table_walk_refill(walk))
        return NULL;
    const int index = __builtin_ctzll(walk->mask);
    walk->mask &= walk->mask - 1;
    return &walk->records[index];
}

void table_fork(enum fork_phase phase);

#endif
