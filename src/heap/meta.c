/*
 * A chunk is an aligned mapping with a header and slots of one size, so a record's address leads
 * to its header. A record that is too large for a slot has a mapping to itself, aligned likewise.
 * The lowest free slot is always taken, which keeps the pages in use few.
 */
#include "heap/meta.h"

#include <stdbool.h>
#include <string.h>
#include <sys/queue.h>

#include "os/numbers.h"
#include "os/pages.h"

#define CHUNK_BYTES (512 * KIB)
#define LARGEST_SLOT (64 * KIB)
#define GRAIN 16
#define CLASS_COUNT 80

struct chunk {
    size_t size;      /* Of the mapping. */
    size_t slot_size; /* 0 if it holds one large record. */
    size_t first;     /* The offset of slot 0. */
    size_t slots;

    /* Under the lock. */
    LIST_ENTRY(chunk) link;       /* On its class's list if any slot is free. */
    LIST_ENTRY(chunk) dirty_link; /* On the dirty list if `is_dirty`. */
    bool is_dirty;
    size_t used;
    size_t virgin;                                    /* Slots from here on were never used. */
    size_t search_from;                               /* No word before this has a free slot. */
    uint64_t dirty[CHUNK_BYTES / SMALLEST_PAGE / 64]; /* Pages that a record has left. */
    uint64_t taken[];
};

LIST_HEAD(chunk_list, chunk);

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct chunk_list with_room[CLASS_COUNT];
static struct chunk_list dirty_chunks;

static bool bit_is_set(const uint64_t *bits, size_t index)
{
    return bits[index / 64] >> index % 64 & 1;
}

static struct chunk_list *class_of(size_t size, size_t *slot_size)
{
    uint64_t grains = round_up(size, GRAIN) / GRAIN;
    const unsigned class = size_class_of(&grains);
    *slot_size = grains * GRAIN;
    return &with_room[class];
}

static struct chunk *chunk_map(size_t size)
{
    struct chunk *const chunk = pages_map(size, CHUNK_BYTES);
    if (chunk) {
        pages_refuse_huge(chunk, size);
        chunk->size = size;
    }
    return chunk;
}

/* A slot is aligned to the largest power of two that divides its size. */
static struct chunk *chunk_create(size_t slot_size)
{
    struct chunk *const chunk = chunk_map(CHUNK_BYTES);
    if (!chunk)
        return NULL;
    const size_t header = sizeof *chunk + round_up(CHUNK_BYTES / slot_size, 64) / 8;
    chunk->slot_size = slot_size;
    chunk->first = round_up(header, slot_size & -slot_size);
    chunk->slots = (CHUNK_BYTES - chunk->first) / slot_size;
    return chunk;
}

static size_t take_slot(struct chunk *chunk)
{
    while (chunk->taken[chunk->search_from] == UINT64_MAX)
        chunk->search_from++;
    const size_t bit = (size_t)__builtin_ctzll(~chunk->taken[chunk->search_from]);
    chunk->taken[chunk->search_from] |= UINT64_C(1) << bit;
    if (++chunk->used == chunk->slots)
        LIST_REMOVE(chunk, link);
    return chunk->search_from * 64 + bit;
}

static void *allocate_small(size_t size)
{
    size_t slot_size;
    struct chunk_list *const class = class_of(size, &slot_size);
    pthread_mutex_lock(&lock);
    struct chunk *chunk = LIST_FIRST(class);
    if (!chunk && (chunk = chunk_create(slot_size)))
        LIST_INSERT_HEAD(class, chunk, link);
    if (!chunk) {
        pthread_mutex_unlock(&lock);
        return NULL;
    }
    const size_t slot = take_slot(chunk);
    const bool used_before = slot < chunk->virgin;
    chunk->virgin = max_u64(chunk->virgin, slot + 1);
    pthread_mutex_unlock(&lock);

    char *const record = (char *)chunk + chunk->first + slot * slot_size;
    return used_before ? memset(record, 0, size) : record;
}

static void *allocate(size_t size, size_t alignment)
{
    if (size > SIZE_MAX / 2)
        return NULL;
    size = round_up(size, alignment);
    if (size <= LARGEST_SLOT)
        return allocate_small(size);
    const size_t offset = round_up(sizeof(struct chunk), alignment);
    char *const chunk = (char *)chunk_map(page_round_up(offset + size));
    return chunk ? chunk + offset : NULL;
}

void *meta_alloc(size_t size)
{
    return allocate(size, GRAIN);
}

void *meta_alloc_aligned(size_t size, size_t alignment)
{
    return allocate(size, max_u64(alignment, GRAIN));
}

void meta_free(void *record)
{
    if (!record)
        return;
    const size_t offset = (uintptr_t)record % CHUNK_BYTES;
    struct chunk *const chunk = (struct chunk *)(void *)((char *)record - offset);
    if (chunk->slot_size == 0) {
        pages_unmap(chunk, chunk->size);
        return;
    }
    const size_t slot = (offset - chunk->first) / chunk->slot_size;
    size_t slot_size;
    struct chunk_list *const class = class_of(chunk->slot_size, &slot_size);

    pthread_mutex_lock(&lock);
    chunk->taken[slot / 64] &= ~(UINT64_C(1) << slot % 64);
    chunk->search_from = min_u64(chunk->search_from, slot / 64);
    if (chunk->used-- == chunk->slots)
        LIST_INSERT_HEAD(class, chunk, link);
    const unsigned shift = (unsigned)__builtin_ctzl(page_size());
    for (size_t page = offset >> shift; page <= (offset + slot_size - 1) >> shift; page++)
        chunk->dirty[page / 64] |= UINT64_C(1) << page % 64;
    if (!chunk->is_dirty)
        LIST_INSERT_HEAD(&dirty_chunks, chunk, dirty_link);
    chunk->is_dirty = true;
    pthread_mutex_unlock(&lock);
}

static bool can_drop(const struct chunk *chunk, size_t offset)
{
    if (offset < chunk->first || !bit_is_set(chunk->dirty, offset / page_size()))
        return false;
    const size_t last = (offset + page_size() - 1 - chunk->first) / chunk->slot_size;
    for (size_t slot = (offset - chunk->first) / chunk->slot_size;
         slot <= last && slot < chunk->slots; slot++) {
        if (bit_is_set(chunk->taken, slot))
            return false;
    }
    return true;
}

static void chunk_purge(struct chunk *chunk)
{
    LIST_REMOVE(chunk, dirty_link);
    if (chunk->used == 0) {
        LIST_REMOVE(chunk, link);
        pages_unmap(chunk, chunk->size);
        return;
    }
    for (size_t start = 0, end; start < CHUNK_BYTES; start = end + page_size()) {
        for (end = start; end < CHUNK_BYTES && can_drop(chunk, end);)
            end += page_size();
        (void)pages_drop((char *)chunk + start, end - start);
    }
    memset(chunk->dirty, 0, sizeof chunk->dirty);
    chunk->is_dirty = false;
}

void meta_purge(void)
{
    /* The lock is let go between chunks. The bound is for threads that free all the while. */
    bool more = true;
    for (unsigned round = 0; more && round < 65536; round++) {
        pthread_mutex_lock(&lock);
        struct chunk *const chunk = LIST_FIRST(&dirty_chunks);
        if (chunk)
            chunk_purge(chunk);
        more = !LIST_EMPTY(&dirty_chunks);
        pthread_mutex_unlock(&lock);
    }
}

void meta_fork(enum fork_phase phase)
{
    mutex_fork(&lock, phase);
}
