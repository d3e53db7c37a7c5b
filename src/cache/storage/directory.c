#include "cache/storage/directory.h"

#include <errno.h>

#include "heap/meta.h"
#include "os/clock.h"

void directory_init(struct directory *directory)
{
    atomic_init(&directory->earliest, NEVER);
    atomic_init(&directory->next_earliest, NEVER);
    pthread_mutex_init(&directory->lock, NULL);
}

void directory_free(struct directory *directory)
{
    struct directory_chunk **chunks = atomic_load(&directory->chunks);
    for (uint32_t i = 0; i < atomic_load(&directory->chunk_count); i++)
        meta_free(chunks[i]);
    while (chunks) {
        struct directory_chunk **const older = (void *)chunks[-1];
        meta_free(chunks - 1);
        chunks = older;
    }
}

/* The table's length is a power of two. */
static bool grow_table(struct directory *directory, uint32_t count)
{
    struct directory_chunk **const old = atomic_load(&directory->chunks);
    struct directory_chunk **const table = meta_alloc((max_u64(count, 1) * 2 + 1) * sizeof(void *));
    if (!table)
        return false;
    table[0] = (void *)old;
    for (uint32_t i = 0; i < count; i++)
        table[i + 1] = old[i];
    atomic_store(&directory->chunks, table + 1);
    return true;
}

static int add_chunk(struct directory *directory)
{
    const uint32_t count = atomic_load(&directory->chunk_count);
    if (count == SEGMENT_NUMBER_LIMIT / CHUNK_LINES)
        return ENOSPC;
    struct directory_chunk *const chunk = meta_alloc_aligned(sizeof *chunk, 64);
    if (!chunk || ((count & (count - 1)) == 0 && !grow_table(directory, count))) {
        meta_free(chunk);
        return ENOMEM;
    }
    for (size_t i = 0; i < CHUNK_LINES; i++)
        atomic_init(&chunk->stripes[i], NO_STRIPE);
    /* 0 is no segment's number. */
    atomic_init(&chunk->taken, count == 0);
    atomic_load(&directory->chunks)[count] = chunk;
    atomic_store(&directory->chunk_count, count + 1);
    return 0;
}

static _Atomic uint64_t *taken_word(const struct directory *directory, uint32_t number)
{
    return &directory_chunk(directory, number)->taken;
}

int directory_add(struct directory *directory, struct segment *segment)
{
    pthread_mutex_lock(&directory->lock);
    const uint32_t end = atomic_load(&directory->chunk_count) * CHUNK_LINES;
    uint32_t number = directory->search_from * CHUNK_LINES;
    while (number < end && atomic_load(taken_word(directory, number)) == UINT64_MAX)
        number += CHUNK_LINES;
    directory->search_from = number / CHUNK_LINES;
    const int error = number == end ? add_chunk(directory) : 0;
    if (!error) {
        number += (uint32_t)__builtin_ctzll(~atomic_load(taken_word(directory, number)));
        atomic_fetch_or(taken_word(directory, number), UINT64_C(1) << number % CHUNK_LINES);
        atomic_fetch_add(&directory->count, 1);
        segment->number = number;
        directory_chunk(directory, number)->segments[number % CHUNK_LINES] = segment;
        directory_publish(directory, segment);
    }
    pthread_mutex_unlock(&directory->lock);
    return error;
}

void directory_destroy_segment(struct directory *directory, struct segment *segment)
{
    const uint32_t number = segment->number;
    pthread_mutex_lock(&directory->lock);
    atomic_fetch_and(taken_word(directory, number), ~(UINT64_C(1) << number % CHUNK_LINES));
    atomic_fetch_sub(&directory->count, 1);
    directory->search_from = (uint32_t)min_u64(directory->search_from, number / CHUNK_LINES);
    pthread_mutex_unlock(&directory->lock);
    segment_destroy(segment);
}

void directory_set_stripe(const struct directory *directory, const struct segment *segment,
                          unsigned stripe)
{
    atomic_store(
        &directory_chunk(directory, segment->number)->stripes[segment->number % CHUNK_LINES],
        (uint8_t)stripe);
}

void directory_publish(const struct directory *directory, const struct segment *segment)
{
    atomic_store(directory_word(directory, segment->number),
                 (uintptr_t)segment->memory | segment->shift | WORD_UNTOUCHED |
                     (segment->access != ACCESS_OPEN ? WORD_CLOSED : 0) |
                     (segment->access == ACCESS_LOST ? WORD_LOST : 0) |
                     (segment->kind <= SEGMENT_MEDIUM ? WORD_PACKED : 0));
}

bool directory_take_touch(const struct directory *directory, const struct segment *segment)
{
    _Atomic uintptr_t *const word = directory_word(directory, segment->number);
    return !(atomic_load(word) & WORD_UNTOUCHED) && atomic_fetch_or(word, WORD_UNTOUCHED);
}

uint32_t directory_next(const struct directory *directory, uint32_t number)
{
    const uint32_t end = atomic_load(&directory->chunk_count) * CHUNK_LINES;
    for (number++; number < end; number = (number | (CHUNK_LINES - 1)) + 1) {
        const uint64_t taken = atomic_load(taken_word(directory, number)) >> number % CHUNK_LINES;
        if (taken)
            return number + (uint32_t)__builtin_ctzll(taken);
    }
    return 0;
}

static void lower(_Atomic uint64_t *bound, uint64_t value)
{
    uint64_t old = atomic_load(bound);
    while (value < old && !atomic_compare_exchange_weak(bound, &old, value)) {
    }
}

void directory_note_deadline(struct directory *directory, uint64_t deadline)
{
    lower(&directory->next_earliest, deadline);
    lower(&directory->earliest, deadline);
}

void directory_begin_deadlines(struct directory *directory)
{
    atomic_store(&directory->next_earliest, NEVER);
}

/* A deadline that is noted between the load and the store would otherwise be lost. */
void directory_end_deadlines(struct directory *directory)
{
    atomic_store(&directory->earliest, atomic_load(&directory->next_earliest));
    lower(&directory->earliest, atomic_load(&directory->next_earliest));
}

void directory_fork(struct directory *directory, enum fork_phase phase)
{
    mutex_fork(&directory->lock, phase);
}
