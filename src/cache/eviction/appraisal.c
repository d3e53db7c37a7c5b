#include "cache/eviction/appraisal.h"

#include <math.h>

#define MOST_SAMPLES 512

static size_t reclaimable_bytes(struct writer *writer, const struct pressure *pressure,
                                struct segment *segment)
{
    if (!segment->holds_objects)
        return segment_bytes(segment,
                             segment->wanted & ~segment_pinned_pages(segment, pressure->hazards));
    size_t bytes = 0;
    EACH_ENTRY (at, segment) {
        bytes += entry_is_live(at.entry) ? pressure_object_bytes(pressure, at) : 0;
        writer->steps++;
    }
    return bytes;
}

/*
 * One hit makes a whole segment look fresh, though most of it may be cold. So the time that it has
 * spent in its queue counts too, and of two busy caches the one that turns over more slowly gives.
 */
static double value_of(const struct segment *segment, uint64_t now)
{
    const uint64_t age =
        saturating_sub(now, segment->used_at) + saturating_sub(now, segment->queued_at) / 8;
    return reclaim_value(segment->filled > 0 ? segment->effort / segment->filled : 0, age);
}

void appraise(struct writer *writer, const struct pressure *pressure,
              void (*show)(double value, size_t bytes, void *context), void *context)
{
    const struct directory *const directory = writer->stripes->directory;
    const size_t stride = atomic_load(&directory->count) / MOST_SAMPLES + 1;
    size_t unshown = 0, stuck_bytes = 0;
    double least = INFINITY;
    for (uint32_t number = directory_next(directory, 0), next; number; number = next) {
        next = directory_next(directory, number);
        const size_t packed_size = directory_packed_size(directory, number);
        const bool is_packed = packed_size > 0;
        if (is_packed && pressure_avoids(pressure, directory_stripe(directory, number))) {
            stuck_bytes += packed_size;
            continue;
        }
        unshown += is_packed;
        if (is_packed && next && unshown < stride)
            continue;
        struct segment *const segment = writer_go_to(writer, number);
        const size_t bytes = segment ? reclaimable_bytes(writer, pressure, segment) : 0;
        if (bytes > 0 && directory_take_touch(directory, segment))
            segment->used_at = max_u64(segment->used_at, pressure->now);
        if (bytes > 0) {
            const double value = value_of(segment, pressure->now);
            least = value < least ? value : least;
            show(value, bytes * (is_packed ? unshown : 1), context);
        }
        unshown = is_packed ? 0 : unshown;
        if (writer->own)
            (void)writer_rest(writer);
    }
    writer_end(writer);
    /* If these were left out, more valuable memory elsewhere would go in their place. */
    if (stuck_bytes > 0)
        show(isinf(least) ? reclaim_value(DEFAULT_COST_PER_BYTE, 0) : least, stuck_bytes, context);
}
