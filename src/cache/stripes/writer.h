/*
 * One thread's change to a cache. It holds its own stripe, and for a moment perhaps one other.
 *
 * Nothing slow happens under those locks. Whatever needs memory, a system call, a wait or a rest
 * *pauses* the writer: it lets go, does that, and locks a stripe again. Every pointer into
 * the cache is void afterwards, so each function that may pause says so, and its caller looks
 * again.
 */
#ifndef CACHE_STRIPES_WRITER_H
#define CACHE_STRIPES_WRITER_H

#include "cache/storage/notices.h"
#include "cache/storage/queues.h"
#include "cache/stripes/stripes.h"

struct writer {
    struct stripes *stripes;
    struct stripe *own; /* NULL while it holds no lock. */
    struct stripe *other;
    struct segment *spare; /* Made in a pause, and not yet queued. */
    bool for_reclaimer;    /* So it must not call the reclaimer. */
    bool has_announced;    /* It has, which may have left callbacks to run. */
    bool has_put : 1;
    bool is_no_use : 1; /* The segments that it opens stay as idle as they were. */
    bool roams : 1;     /* It asked for no stripe in particular, so after a pause any will do. */
    uint8_t shortage;   /* ENOMEM or ENOSPC, once it has been refused memory. */
    unsigned pauses;
    unsigned steps;    /* Since it last took a lock. */
    unsigned notices;  /* That it has caused. */
    int64_t moved;     /* What keeping entries has cost in bytes, less what evicting has earned. */
    uint64_t released; /* Its part of the storages' `released`. */

    /* A bit for each stripe that it has left with such work. */
    uint64_t with_deferred_work, with_notices;
};

_Static_assert(sizeof(struct writer) <= 80, "compilers clear a larger one with a slow instruction");

/* A live entry, in a stripe that the writer holds. */
struct found {
    struct location at; /* Its `entry` is NULL if the key has none. */
    struct stripe *stripe;
    uint64_t slot; /* The entry's, or else the key's ghost's, or 0. */
};

/* The stripe has just been locked for the writer, which held none. */
static inline void writer_adopt(struct writer *writer, struct stripe *stripe)
{
    pin_look(&stripe->pin.pin, writer->stripes->domain);
    writer->own = stripe;
    writer->released -= stripe->storage.released;
    writer->steps = 0;
}

static inline void writer_begin(struct writer *writer)
{
    writer->roams = true;
    writer_adopt(writer, stripes_lock_any(writer->stripes));
}

/* The bytes for values that it has given up so far, less those that it has taken on. */
static inline uint64_t writer_released(const struct writer *writer)
{
    const uint64_t released = writer->released + (writer->own ? writer->own->storage.released : 0);
    return (int64_t)released > 0 ? released : 0;
}

/* Whether the reclaimer counts on the memory of an object that leaves for this reason. */
static inline bool reason_is_counted_on(purgeable_eviction reason)
{
    return reason == PURGEABLE_EVICTED_PRESSURE || reason == PURGEABLE_EVICTED_EXPIRED;
}

/* Makes that stripe its own, whether or not it held any. This is a pause. */
void writer_switch(struct writer *writer, unsigned stripe);

/* Lets go of everything. It may begin again. */
void writer_end(struct writer *writer);

/* The same for one that holds a stripe, in which it then collects if enough is retired. */
void writer_end_and_collect(struct writer *writer);

/* Counts a step of a long job, and now and then pauses for others' sake. Returns whether it did. */
bool writer_rest(struct writer *writer);

/* Locks a second stripe, in place of any that it had. It may pause. */
void writer_join(struct writer *writer, unsigned stripe);

/* The same if the stripe is free. It does not pause. */
bool writer_try_join(struct writer *writer, unsigned stripe);

/* Lets go of the second stripe, if it has one. */
void writer_part(struct writer *writer);

/* Switches to the stripe that has the segment, and returns that; or NULL if none is queued. */
struct segment *writer_go_to(struct writer *writer, uint32_t number);

/* Pauses to make a segment OPEN, or to find it lost. A writer that held no lock ends with none. */
void writer_open(struct writer *writer, uint32_t number);

/* Finds a key, and holds the stripe that it is in. It may pause. */
struct found writer_find(struct writer *writer, uint64_t hash, const void *key, size_t key_size);

/* Under no lock: a NEW, numbered segment for the item. NULL sets `shortage`. */
struct segment *writer_make_segment(struct writer *writer, const struct item *item);

struct segment *writer_extend(struct writer *writer, enum queue_name name, const struct item *item);

/* An OPEN tail with room for an item that is packed. NULL means a pause, or else a `shortage`. */
static inline struct segment *writer_tail(struct writer *writer, enum queue_name name,
                                          const struct item *item)
{
    struct segment *const tail = queues_tail(&writer->own->storage, name, item);
    return tail && tail->access == ACCESS_OPEN ? tail : writer_extend(writer, name, item);
}

/* Pauses to give a shard a table of `homes`, or none. Returns whether it has. */
bool writer_resize(struct writer *writer, unsigned shard, uint32_t homes);

/* Pauses to take back every stripe's leases, and to wait for others as `attempt` grows from 0. */
void writer_recall(struct writer *writer, unsigned attempt);

/* Puts entries that have come on the books of the limits. The leases cover them. */
static inline void writer_book_in(struct writer *writer, struct totals totals)
{
    struct stripe *const own = writer->own;
    totals_add(&own->net, totals);
    own->leases[QUOTA_COUNT] -= totals.entries;
    own->leases[QUOTA_COST] -= totals.cost;
    own->until_merge--;
    writer->has_put = true;
}

/* A live entry has left the index. `item` is the entry's. */
void writer_depart(struct writer *writer, struct stripe *stripe, struct location at,
                   const struct item *item, purgeable_eviction reason);

/* Retires a segment of values in its own stripe, with their entries, and tells nobody. */
void writer_depart_all(struct writer *writer, struct segment *segment, purgeable_eviction reason);

#endif
