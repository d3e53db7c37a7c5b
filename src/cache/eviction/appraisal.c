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

struct appraisal {
    struct writer *writer;
    const struct pressure *pressure;
    void (*show)(double value, size_t bytes, void *context);
    void *context;
    double least; /* Of the values that have been shown. */
};

/* Shows one segment, which stands for `count`. */
static void sample(struct appraisal *appraisal, uint32_t number, size_t count)
{
    struct writer *const writer = appraisal->writer;
    const uint64_t now = appraisal->pressure->now;
    struct segment *const segment = writer_go_to(writer, number);
    const size_t bytes = segment ? reclaimable_bytes(writer, appraisal->pressure, segment) : 0;
    if (bytes > 0) {
        if (directory_take_touch(writer->stripes->directory, segment))
            segment->used_at = max_u64(segment->used_at, now);
        const double value = value_of(segment, now);
        appraisal->least = value < appraisal->least ? value : appraisal->least;
        appraisal->show(value, bytes * count, appraisal->context);
    }
    if (writer->own)
        (void)writer_rest(writer);
}

void appraise(struct writer *writer, const struct pressure *pressure,
              void (*show)(double value, size_t bytes, void *context), void *context)
{
    const struct directory *const directory = writer->stripes->directory;
    const size_t stride = atomic_load(&directory->count) / MOST_SAMPLES + 1;
    struct appraisal appraisal = {writer, pressure, show, context, INFINITY};
    size_t unshown = 0, stuck_bytes = 0;
    uint32_t last_unshown = 0;
    for (uint32_t number = 0; (number = directory_next(directory, number));) {
        const size_t packed_size = directory_packed_size(directory, number);
        if (packed_size == 0) {
            sample(&appraisal, number, 1);
        } else if (pressure_avoids(pressure, directory_stripe(directory, number))) {
            stuck_bytes += packed_size;
        } else if (++unshown < stride) {
            last_unshown = number;
        } else {
            sample(&appraisal, number, unshown);
            unshown = 0;
        }
    }
    if (unshown > 0)
        sample(&appraisal, last_unshown, unshown);
    writer_end(writer);
    /* If these were left out, more valuable memory elsewhere would go in their place. */
    if (stuck_bytes > 0)
        show(isinf(appraisal.least) ? reclaim_value(DEFAULT_COST_PER_BYTE, 0) : appraisal.least,
             stuck_bytes, context);
}
