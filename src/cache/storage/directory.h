/*
 * A cache's segments by number. Its lines never move, so readers need no lock. A line is written
 * under the lock of the storage that has the segment; the directory's own lock is for numbers.
 */
#ifndef CACHE_STORAGE_DIRECTORY_H
#define CACHE_STORAGE_DIRECTORY_H

#include "cache/storage/segment.h"

#define CHUNK_LINES 64

/* A line's word is the segment's address, with its `shift` and these flags in the low bits. */
#define WORD_SHIFT ((uintptr_t)0x3f)
/* Readers may not enter. */
#define WORD_CLOSED ((uintptr_t)0x40)
/* The first reader clears this, and the background thread sets it again. */
#define WORD_UNTOUCHED ((uintptr_t)0x80)
/* It is closed for good, since the kernel has taken its content. */
#define WORD_LOST ((uintptr_t)0x100)
/* It has packed values, and so is much like many others. */
#define WORD_PACKED ((uintptr_t)0x200)
#define WORD_ADDRESS (~(uintptr_t)0xfff)

#define NO_STRIPE UINT8_MAX

struct directory_chunk {
    _Atomic uintptr_t words[CHUNK_LINES];
    struct segment *segments[CHUNK_LINES];
    _Atomic uint8_t stripes[CHUNK_LINES]; /* Whose storage has each, or NO_STRIPE. */
    _Atomic uint64_t taken;
};

struct directory {
    /* A table that is outgrown stays, linked from the element before the first of the next. */
    struct directory_chunk **_Atomic chunks;

    _Alignas(64) pthread_mutex_t lock;
    _Atomic uint32_t chunk_count;
    _Atomic uint32_t count;
    uint32_t search_from; /* No chunk before this has a free number. */

    /* No live entry has a deadline before the first. The second is to take its place. */
    _Alignas(64) _Atomic uint64_t earliest;
    _Atomic uint64_t next_earliest;
};

static inline struct directory_chunk *directory_chunk(const struct directory *directory,
                                                      uint32_t number)
{
    return atomic_load(&directory->chunks)[number / CHUNK_LINES];
}

static inline _Atomic uintptr_t *directory_word(const struct directory *directory, uint32_t number)
{
    return &directory_chunk(directory, number)->words[number % CHUNK_LINES];
}

static inline struct entry *word_entry(uintptr_t word, uint64_t place)
{
    return (struct entry *)((word & WORD_ADDRESS) + (place_granules(place) << (word & WORD_SHIFT)));
}

static inline void directory_touch(const struct directory *directory, uint32_t number)
{
    _Atomic uintptr_t *const word = directory_word(directory, number);
    if (atomic_load(word) & WORD_UNTOUCHED)
        atomic_fetch_and(word, ~WORD_UNTOUCHED);
}

static inline bool directory_is_packed(const struct directory *directory, uint32_t number)
{
    return atomic_load(directory_word(directory, number)) & WORD_PACKED;
}

/* The size of a segment that has packed values, or 0 for any other. It needs no lock. */
static inline size_t directory_packed_size(const struct directory *directory, uint32_t number)
{
    const uintptr_t word = atomic_load(directory_word(directory, number));
    return word & WORD_PACKED ? (size_t)1 << (OFFSET_BITS + (word & WORD_SHIFT)) : 0;
}

/* It may have changed by the time that the stripe is locked. */
static inline unsigned directory_stripe(const struct directory *directory, uint32_t number)
{
    return atomic_load(&directory_chunk(directory, number)->stripes[number % CHUNK_LINES]);
}

/* The caller has the lock of the number's stripe. */
static inline struct segment *directory_segment(const struct directory *directory, uint32_t number)
{
    return directory_chunk(directory, number)->segments[number % CHUNK_LINES];
}

void directory_init(struct directory *directory);

/* It has no segment. */
void directory_free(struct directory *directory);

/* Under no lock: gives a NEW segment the lowest free number. Returns 0, ENOMEM or ENOSPC. */
int directory_add(struct directory *directory, struct segment *segment);

/* Under no lock: frees the number of a segment that is in no stripe, and then the segment. */
void directory_destroy_segment(struct directory *directory, struct segment *segment);

void directory_set_stripe(const struct directory *directory, const struct segment *segment,
                          unsigned stripe);

/* Shows readers the segment's `access`. */
void directory_publish(const struct directory *directory, const struct segment *segment);

/* Whether a reader has been in the segment since this was last asked. */
bool directory_take_touch(const struct directory *directory, const struct segment *segment);

/* The next number in use after `number`, or 0. A walk starts from 0. */
uint32_t directory_next(const struct directory *directory, uint32_t number);

static inline uint64_t directory_earliest(const struct directory *directory)
{
    return atomic_load(&directory->earliest);
}

/* A new entry's is noted under its stripe's lock. */
void directory_note_deadline(struct directory *directory, uint64_t deadline);

/* Between these, one thread notes every segment's earliest. Those that have gone are forgotten. */
void directory_begin_deadlines(struct directory *directory);
void directory_end_deadlines(struct directory *directory);

void directory_fork(struct directory *directory, enum fork_phase phase);

#endif
