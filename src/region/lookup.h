/*
 * From an address to its region: a three-level radix tree over 4 KiB units, with one entry for
 * each region, at its first whole page. Nodes are never freed, so nothing here takes a lock.
 */
#ifndef REGION_LOOKUP_H
#define REGION_LOOKUP_H

#include "region/record.h"

#define LOOKUP_UNIT_BITS 12
#define LOOKUP_LEVEL_BITS 12
#define LOOKUP_FANOUT ((size_t)1 << LOOKUP_LEVEL_BITS)

struct lookup_node {
    void *_Atomic children[LOOKUP_FANOUT];
};

extern struct lookup_node lookup_root __attribute__((visibility("hidden")));

/* The leaves are level 0. Address bits above 48 are ignored, so callers compare `data`. */
static inline size_t lookup_index(const void *address, unsigned level)
{
    return (uintptr_t)address >> (LOOKUP_UNIT_BITS + level * LOOKUP_LEVEL_BITS) &
           (LOOKUP_FANOUT - 1);
}

/* The region entered for the unit that holds `address`, or NULL. */
static inline purgeable_region *lookup_find(const void *address)
{
    struct lookup_node *const middle = atomic_load(&lookup_root.children[lookup_index(address, 2)]);
    if (!middle)
        return NULL;
    struct lookup_node *const leaf = atomic_load(&middle->children[lookup_index(address, 1)]);
    return leaf ? atomic_load(&leaf->children[lookup_index(address, 0)]) : NULL;
}

/* Fails only for lack of memory. */
bool lookup_insert(const void *address, purgeable_region *region);

void lookup_remove(const void *address);

#endif
