#include "region/table.h"

#include "heap/meta.h"
#include "os/pages.h"

#define BLOCK_BYTES ((size_t)65536)
#define BLOCK_RECORDS (BLOCK_BYTES / sizeof(purgeable_region))
#define BLOCK_MASKS (BLOCK_RECORDS / 64)

/* This is apart from the records, so that all their pages can go, though they have only one. */
struct block {
    struct block *_Atomic next;
    purgeable_region *records; /* Aligned to their size. */
    _Atomic uint64_t holding[BLOCK_MASKS];

    /* Under the lock. */
    struct block *next_with_room;
    size_t used_count;
    uint64_t used[BLOCK_MASKS];
};

/* While any record is in use, a pointer to the block stands in place of the first. */
#define HEADER_RECORDS 1

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct block *_Atomic first;
static struct block *last;
static struct block *with_room;

static size_t index_of(const purgeable_region *region)
{
    return (uintptr_t)region % BLOCK_BYTES / sizeof *region;
}

static struct block **header_of(purgeable_region *region)
{
    return (struct block **)(void *)(region - index_of(region));
}

static void add_block(void)
{
    struct block *const block = meta_alloc_aligned(sizeof *block, sizeof(purgeable_region));
    if (!block || !(block->records = meta_alloc_aligned(BLOCK_BYTES, BLOCK_BYTES))) {
        meta_free(block);
        return;
    }
    block->used[0] = (UINT64_C(1) << HEADER_RECORDS) - 1;
    block->used_count = HEADER_RECORDS;
    atomic_store(last ? &last->next : &first, block);
    last = with_room = block;
}

purgeable_region *table_alloc(void)
{
    purgeable_region *region = NULL;
    pthread_mutex_lock(&lock);
    if (!with_room)
        add_block();
    struct block *const block = with_room;
    if (block) {
        if (block->used_count == HEADER_RECORDS)
            *header_of(block->records) = block;
        size_t mask = 0;
        while (block->used[mask] == UINT64_MAX)
            mask++;
        const size_t bit = (size_t)__builtin_ctzll(~block->used[mask]);
        block->used[mask] |= UINT64_C(1) << bit;
        if (++block->used_count == BLOCK_RECORDS)
            with_room = block->next_with_room;
        region = &block->records[mask * 64 + bit];
    }
    pthread_mutex_unlock(&lock);
    return region;
}

void table_free(purgeable_region *region)
{
    struct block *const block = *header_of(region);
    const size_t index = index_of(region);
    pthread_mutex_lock(&lock);
    region->recipe.rebuild = NULL;
    block->used[index / 64] &= ~(UINT64_C(1) << index % 64);
    if (block->used_count-- == BLOCK_RECORDS) {
        block->next_with_room = with_room;
        with_room = block;
    }
    /* The first block is spared, or a lone region would cost a system call each time. */
    if (block->used_count == HEADER_RECORDS && block != atomic_load(&first) &&
        page_size() <= BLOCK_BYTES)
        (void)pages_drop(block->records, BLOCK_BYTES);
    pthread_mutex_unlock(&lock);
}

void table_set_holding(purgeable_region *region, bool holding)
{
    const size_t index = index_of(region);
    _Atomic uint64_t *const mask = &(*header_of(region))->holding[index / 64];
    if (holding)
        atomic_fetch_or(mask, UINT64_C(1) << index % 64);
    else
        atomic_fetch_and(mask, ~(UINT64_C(1) << index % 64));
}

struct recipe table_recipe(const purgeable_region *region)
{
    pthread_mutex_lock(&lock);
    const struct recipe recipe = region->recipe;
    pthread_mutex_unlock(&lock);
    return recipe;
}

void table_set_recipe(purgeable_region *region, struct recipe recipe)
{
    pthread_mutex_lock(&lock);
    region->recipe = recipe;
    pthread_mutex_unlock(&lock);
}

bool table_walk_refill(struct table_walk *walk)
{
    do {
        if (!walk->block || walk->next_mask == BLOCK_MASKS) {
            struct block *const next = atomic_load(walk->block ? &walk->block->next : &first);
            if (!next)
                return false;
            walk->block = next;
            walk->next_mask = 0;
        }
        walk->records = &walk->block->records[walk->next_mask * 64];
        walk->mask = atomic_load(&walk->block->holding[walk->next_mask++]);
    } while (walk->mask == 0);
    return true;
}

void table_fork(enum fork_phase phase)
{
    mutex_fork(&lock, phase);
}
