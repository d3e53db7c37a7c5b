/*
 * One stripe's segments, and the lock on them. queues.h keeps them in order, notices.h keeps what
 * the user is still to be told, and limbo.h frees what has gone. Nothing here touches the index.
 */
#ifndef CACHE_STORAGE_STORAGE_H
#define CACHE_STORAGE_STORAGE_H

#include "cache/storage/directory.h"
#include "os/latch.h"

/*
 * One first-in, first-out order over several lists, which are merged by their stamps. Each kind
 * has a list. That of SINGLE segments also has the others that have moved as a whole.
 */
struct queue {
    struct segment *open[SEGMENT_SINGLE]; /* The last of each kind, if it may be appended to. */
    struct segment_list lists[SEGMENT_KINDS];
};

struct storage {
    /* The lock, which guards all the rest, and what every put changes. */
    struct latch latch;
    uint8_t stripe;
    bool has_deferred_work;
    size_t lengths[2];
    uint64_t footprint;    /* Of the live entries in segments that are not SINGLE. */
    uint64_t packed_bytes; /* Of those segments. */
    uint64_t released;     /* Bytes for values given up, less those taken on. It may wrap. */
    uint64_t notice_count, lost_notices;

    struct queue queues[2];
    uint64_t value_bytes;   /* Of the queued segments that hold values. */
    uint64_t offered_bytes; /* The offered part of that. */
    uint32_t object_segments;
    uint32_t clears;
    uint32_t absentees; /* The visitors to its segments, and those who have made one BUSY. */
    struct segment_list sparse;
    struct segment_list noticed;
    uint64_t pending_objects; /* Its part of objects_pending. */

    struct segment_list limbo;
    size_t limbo_length;
    uint64_t uncollected; /* Bytes that have come to limbo since the last collection. */
    uint64_t pending;

    struct directory *directory;
    struct domain *domain;
};

static inline void storage_set_access(struct storage *storage, struct segment *segment,
                                      enum segment_access access)
{
    const uint64_t bytes = segment_bytes(segment, segment->wanted);
    storage->offered_bytes +=
        (access == ACCESS_OFFERED ? bytes : 0) - (segment->access == ACCESS_OFFERED ? bytes : 0);
    storage->absentees += (uint32_t)(access == ACCESS_BUSY) - (segment->access == ACCESS_BUSY);
    segment->access = (uint8_t)access;
    directory_publish(storage->directory, segment);
}

/* A visit keeps a segment's pages, and keeps it in this storage, while the lock is let go. */
static inline void storage_begin_visit(struct storage *storage, struct segment *segment)
{
    segment->visitors++;
    storage->absentees++;
}

static inline void storage_end_visit(struct storage *storage, struct segment *segment)
{
    segment->visitors--;
    storage->absentees--;
}

static inline bool segment_is_in_use(const struct segment *segment)
{
    return segment->notices > 0 || segment->visitors > 0 || segment->access == ACCESS_BUSY;
}

#endif
