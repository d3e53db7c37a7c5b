/*
 * Where entries live. A place is a segment's number and an offset in it, in 16,384ths of it.
 *
 *     NEW --> QUEUED --> RETIRED --(no reader, pin or notice is left)--> freed
 *
 * While a segment of values is QUEUED, its access goes round as it is offered to the kernel:
 *
 *     OPEN <--> CLOSING --(readers have left)--> BUSY --> OFFERED --> BUSY --> OPEN, or lost
 *
 * Whoever made it BUSY has its pages to itself, and works on them under no lock. The fields are
 * under the lock of the storage that the segment is in.
 */
#ifndef CACHE_STORAGE_SEGMENT_H
#define CACHE_STORAGE_SEGMENT_H

#include <sys/queue.h>

#include "cache/epoch/hazards.h"
#include "cache/policy/policy.h"
#include "cache/storage/entry.h"
#include "os/pages.h"

#define OFFSET_BITS 14
#define SEGMENT_NUMBER_LIMIT (UINT32_C(1) << (PLACE_BITS - OFFSET_BITS))

#define SMALL_SEGMENT_BYTES ((size_t)65536)
#define MEDIUM_SEGMENT_PAGES 64
/* An entry is packed with others if eight of it would fit, so at most an eighth is wasted. */
#define LEAST_PACKED 8

enum segment_kind {
    SEGMENT_SMALL,   /* Values of up to 8 KiB. */
    SEGMENT_MEDIUM,  /* Values of up to 8 pages. */
    SEGMENT_OBJECTS, /* Records of objects. It is never offered, since losing one would leak it. */
    SEGMENT_SINGLE,  /* One larger entry, which is never copied. */
    SEGMENT_KINDS
};

enum segment_state {
    SEGMENT_NEW,
    SEGMENT_QUEUED,
    SEGMENT_RETIRED
};

enum segment_access {
    ACCESS_OPEN,
    ACCESS_CLOSING,
    ACCESS_BUSY,
    ACCESS_OFFERED,
    ACCESS_LOST
};

/* What a set of live entries adds up to. A difference of two may wrap. */
struct totals {
    uint64_t entries;
    uint64_t bytes; /* Of keys and values. */
    uint64_t cost;
};

/* A bit for each page. A SINGLE segment has all bits or none. */
typedef uint64_t page_set;

/*
 * Eviction may leave entries that somebody holds where they are. Such survivors are chained, since
 * the pages between them are dropped once the head has reached the tail.
 */
struct survivors {
    uint32_t first;        /* No entry before this offset is live. */
    uint32_t linked_below; /* An entry before this offset links to the next. */
    uint32_t last;         /* In this pass of the head. */
    uint32_t stamp;        /* The last one's. */
    page_set pages;        /* 0 if this pass has had none. */
};

struct segment {
    /* What each put and eviction uses comes first, to share a cache line. */
    char *memory;
    uint32_t number;
    uint8_t kind;   /* enum segment_kind */
    uint8_t shift;  /* From a place's offset to bytes. */
    uint8_t queue;  /* enum queue_name */
    uint8_t access; /* enum segment_access */
    uint32_t head;  /* Eviction has dealt with the entries before this. */
    uint32_t tail;  /* The next entry goes here. */
    struct totals live;
    uint32_t footprint; /* Of the live entries, unless it is SINGLE. */
    uint32_t stamp;     /* The policy's, of the entry at the head or of one before it. */
    float effort;       /* Nanoseconds to rebuild all that was put in it. */
    float filled;       /* The bytes of that. */

    size_t size;
    uint64_t used_at;
    uint64_t head_hash; /* Of the key of the entry just before `hashed_end`, unless that is 0. */
    uint32_t hashed_end;
    uint8_t state; /* enum segment_state */
    bool holds_objects;
    bool is_sparse;
    bool in_limbo;
    struct survivors survivors;

    uint64_t earliest;     /* No live entry has a deadline before this. */
    uint64_t spared_until; /* The thread leaves expired entries in it, since it is shared. */
    uint32_t expired_bytes;

    struct slab *slab;
    uint64_t queued_at;
    uint32_t clears; /* Its storage's count when it was queued. */
    uint32_t forks;  /* The process's count when it was made. */
    TAILQ_ENTRY(segment) link, sparse_link, notice_link, limbo_link;

    uint32_t notices; /* Entries that are chained for delivery. */
    uint32_t first_notice, last_notice;
    uint32_t visitors; /* Threads that are using it outside the lock. */

    page_set wanted;      /* The pages that live entries may be on. */
    page_set resident;    /* Those that have not been dropped. */
    uint64_t epoch;       /* In limbo: the last in which a reader could get to what is to go. */
    uint64_t pending;     /* In limbo: the bytes that the reclaimer has been promised. */
    uint64_t swept_after; /* LOST: the index has slots for it until this many sweeps. */
    uint16_t *witnesses;  /* Some of its pages may be on offer if this is set. */
};

TAILQ_HEAD(segment_list, segment);

/* An entry, and the segment that it is in. */
struct location {
    struct segment *segment;
    struct entry *entry;
};

static inline void totals_add(struct totals *totals, struct totals part)
{
    totals->entries += part.entries;
    totals->bytes += part.bytes;
    totals->cost += part.cost;
}

static inline void totals_subtract(struct totals *totals, struct totals part)
{
    totals->entries -= part.entries;
    totals->bytes -= part.bytes;
    totals->cost -= part.cost;
}

static inline struct totals item_totals(const struct item *item)
{
    return (struct totals){1, item->key_size + item_value_size(item), item->cost};
}

static inline enum segment_kind segment_kind_for(const struct item *item)
{
    const size_t footprint = item_footprint(item);
    if (__builtin_expect(footprint <= SMALL_SEGMENT_BYTES / LEAST_PACKED, 1))
        return item->is_object ? SEGMENT_OBJECTS : SEGMENT_SMALL;
    return !item->is_object && footprint <= MEDIUM_SEGMENT_PAGES / LEAST_PACKED * page_size()
               ? SEGMENT_MEDIUM
               : SEGMENT_SINGLE;
}

static inline uint32_t place_number(uint64_t place)
{
    return (uint32_t)(place >> OFFSET_BITS);
}

static inline size_t place_granules(uint64_t place)
{
    return (size_t)place & ((1U << OFFSET_BITS) - 1);
}

static inline struct entry *segment_entry(const struct segment *segment, size_t offset)
{
    return (struct entry *)(void *)(segment->memory + offset);
}

static inline uint32_t location_offset(struct location at)
{
    return (uint32_t)((char *)at.entry - at.segment->memory);
}

static inline uint64_t location_place(struct location at)
{
    return (uint64_t)at.segment->number << OFFSET_BITS | location_offset(at) >> at.segment->shift;
}

/* The room that an entry takes. `item` is the entry's. A SINGLE segment has room for 1. */
static inline uint32_t location_footprint(struct location at, const struct item *item)
{
    return at.segment->kind == SEGMENT_SINGLE
               ? 1
               : (uint32_t)round_up(entry_length(at.entry, item), 1U << at.segment->shift);
}

/* The offset of the next entry that may be live, or `tail`. */
static inline uint32_t segment_next(struct segment *segment, uint32_t offset)
{
    const struct location at = {segment, segment_entry(segment, offset)};
    if (__builtin_expect(offset < segment->survivors.linked_below, 0)) {
        const uint32_t link = entry_link(at.entry, LINK_SURVIVOR);
        return link ? link << segment->shift : segment->tail;
    }
    const struct item item = entry_item(at.entry);
    return offset + location_footprint(at, &item);
}

/* Every entry that may be live. The segment is OPEN. */
#define EACH_ENTRY(at, of)                                                                         \
    for (struct location at = {of, segment_entry(of, (of)->survivors.first)};                      \
         location_offset(at) < (of)->tail;                                                         \
         (at).entry = segment_entry(of, segment_next(of, location_offset(at))))

/* A live entry's standing, with its segment's stamp if it has given up its own. */
static inline uint32_t location_standing(struct location at)
{
    const uint32_t standing = atomic_load(&at.entry->standing);
    return location_offset(at) < at.segment->survivors.linked_below || at.entry->state != ENTRY_LIVE
               ? at.segment->stamp | (standing & ~STANDING_STAMP)
               : standing;
}

/* Writes a DEAD entry at the tail, where there is room. */
__attribute__((always_inline)) static inline struct location segment_append(struct segment *segment,
                                                                            const struct item *item)
{
    const struct location at = {segment, segment_entry(segment, segment->tail)};
    struct item stored = *item;
    stored.value = entry_write(at.entry, item);
    segment->tail += location_footprint(at, &stored);
    return at;
}

/* The bytes that a segment for the item has. */
size_t segment_size_for(const struct item *item);

/* An empty, NEW segment for the item, with no number; or NULL. It does not reclaim. */
struct segment *segment_create(const struct item *item);

/* Nobody can reach it. */
void segment_destroy(struct segment *segment);

size_t segment_bytes(const struct segment *segment, page_set pages);
page_set segment_pages_of(const struct segment *segment, size_t offset, size_t length);
page_set segment_pinned_pages(const struct segment *segment, const struct hazards *hazards);

/* These three make system calls or touch every page, and so are called under no lock. */

void segment_drop(const struct segment *segment, page_set pages);

/* Returns false if it offered nothing, or only part. */
bool segment_offer(struct segment *segment, page_set spared);

/* Returns false if a page is gone. */
bool segment_take_back(const struct segment *segment);

/* If it is older than the last fork, an address that shows whether it is still shared; or NULL. */
const void *segment_inherited_address(const struct segment *segment);

void segments_note_fork(void);

#endif
