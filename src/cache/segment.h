/*
 * Where entries live, and the directory by which a place in the index leads to one.
 *
 * A place is a segment's number and an offset in it. Small entries are appended to PACKED segments
 * of 64 KiB. A large one has a SOLO segment to itself, and is never copied. The entry of a region
 * or an object is a FOREIGN segment in ordinary memory, since losing it would leak the object.
 *
 *     NEW --> QUEUED <--> QUEUED and offered --(a page is gone)--+
 *      |         |                                               |
 *      +---------+--> RETIRED <----------------------------------+
 *                        |  no reader, pin or notice is left
 *                        v
 *                      freed
 *
 * Readers load the directory's words. All else is under the cache's latch.
 */
#ifndef CACHE_SEGMENT_H
#define CACHE_SEGMENT_H

#include <sys/queue.h>

#include "cache/entry.h"
#include "cache/garbage.h"
#include "cache/pins.h"
#include "cache/policy.h"

#define PACKED_BYTES ((size_t)65536)
/* A larger entry gets its own pages. It would waste up to this much at the end of a segment. */
#define PACKED_ENTRY_LIMIT ((size_t)8192)

#define OFFSET_BITS 14
#define SEGMENT_NUMBER_LIMIT (UINT32_C(1) << (PLACE_BITS - OFFSET_BITS))

/*
 * A directory word is the segment's address with these flags, or 0 if its content was lost. A
 * reader may enter only an OPEN segment, and sets TOUCHED, which the background thread clears.
 */
#define WORD_OPEN ((uintptr_t)1)
#define WORD_TOUCHED ((uintptr_t)2)
#define WORD_FLAGS (WORD_OPEN | WORD_TOUCHED)

enum segment_kind {
    PACKED,
    SOLO,
    FOREIGN
};

enum segment_state {
    SEGMENT_NEW,
    SEGMENT_QUEUED,
    SEGMENT_RETIRED
};

/* What a set of live entries adds up to. */
struct totals {
    uint64_t entries;
    uint64_t bytes; /* Of keys and values. */
    uint64_t cost;
    uint64_t footprint; /* Of the entries in PACKED segments. */
};

struct segment {
    /* What each put and eviction uses comes first, to share a cache line. */
    char *memory;
    uint32_t number;
    uint16_t kind; /* enum segment_kind */
    uint8_t state; /* enum segment_state */
    uint8_t queue; /* enum queue_name */
    uint32_t head; /* PACKED: entries before this have been dealt with. */
    uint32_t tail; /* PACKED: the next entry goes here. */
    float effort;  /* Nanoseconds to rebuild all that was put in it. */
    bool offered;
    bool closing; /* It is about to be offered. */
    bool sparse;  /* It is on the list of those worth compacting. */
    struct totals live;

    size_t size;
    struct slab *slab;
    uint64_t position; /* Its order in the queue; see struct queue. */
    uint64_t queued_at;
    uint64_t used_at;

    TAILQ_ENTRY(segment) link; /* In a queue, or among the retired. */
    TAILQ_ENTRY(segment) sparse_link;
    TAILQ_ENTRY(segment) notice_link;
    uint32_t notices;      /* Entries that the callback is still to be told of. */
    uint32_t first_notice; /* None of them is before this offset. */
    uint32_t visitors;     /* Threads that are telling it, outside the latch. */

    uint32_t pinned;      /* A bit for each page under a pin, as of the last scan. */
    uint32_t dropped;     /* RETIRED: a bit for each page that has been given back. */
    uint64_t epoch;       /* RETIRED: the last in which a reader could reach it. */
    uint64_t swept_after; /* RETIRED: the index has slots for it until this many sweeps. */
    uint16_t *witnesses;
};

TAILQ_HEAD(segment_list, segment);

struct directory_line {
    _Atomic uintptr_t word;
    union {
        struct segment *segment;
        uintptr_t next_free; /* Twice the next free number, plus 1, which no address is. */
    };
};

struct directory {
    uint32_t capacity;
    uint32_t used; /* The highest number given out. 0 is never one. */
    uint32_t first_free;
    uint32_t count;
};

static inline uint32_t place_number(uint64_t place)
{
    return (uint32_t)(place >> OFFSET_BITS);
}

static inline size_t place_offset(uint64_t place)
{
    return (size_t)(place & ((1U << OFFSET_BITS) - 1)) * 4;
}

static inline struct entry *segment_entry(const struct segment *segment, size_t offset)
{
    return (struct entry *)(void *)(segment->memory + offset);
}

static inline uint64_t segment_place(const struct segment *segment, const struct entry *entry)
{
    return (uint64_t)segment->number << OFFSET_BITS |
           (uint64_t)((const char *)entry - segment->memory) / 4;
}

/* A NEW segment with no number, or NULL. It needs no latch, and does not reclaim. */
struct segment *segment_create(enum segment_kind kind, size_t size);

/* Frees the memory alone. Nobody can reach it. */
void segment_free_memory(struct segment *segment);

void segment_destroy(struct segment *segment);

/* The bits in `pinned` that an entry needs. */
uint32_t segment_pages_of(const struct segment *segment, const struct entry *entry);

/* Gives back the pages of a RETIRED segment that are not pinned. */
void segment_trim(struct segment *segment);

/* The purgeable memory that it still has. */
size_t segment_bytes(const struct segment *segment);

/* Offers the pages that are not pinned. No reader can enter. It may set `offered` and yet fail. */
bool segment_offer(struct segment *segment);

/* Returns false if a page is gone; it then stays `offered`. */
bool segment_take_back(struct segment *segment);

#endif
