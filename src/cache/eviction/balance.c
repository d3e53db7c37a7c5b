#include "cache/eviction/balance.h"

/* One other stripe is looked at after so many evictions, and at the end of each segment. */
#define BALANCE_PERIOD 64
/* It must be older by this share of the writer's own head's age. */
#define TOLERATED_SHARE 8
/* The first segments of a busy stripe may have notices waiting. */
#define MOST_PASSED 4

static void part_after_theft(struct writer *writer)
{
    stripe_merge(writer->stripes, writer->other, true);
    stripe_merge(writer->stripes, writer->own, true);
    writer_part(writer);
}

/* Takes the oldest segment that it can from the writer's second stripe, and lets go of that. */
static bool steal(struct writer *writer, enum queue_name name)
{
    struct stripe *const own = writer->own, *const other = writer->other;
    struct segment *segment = queues_oldest(&other->storage, name);
    for (unsigned passed = 0; segment && segment_is_in_use(segment); passed++)
        segment = passed < MOST_PASSED ? TAILQ_NEXT(segment, link) : NULL;
    const bool stolen = segment && segment->live.entries > 0;
    if (stolen)
        queues_transfer(&other->storage, &own->storage, segment);
    part_after_theft(writer);
    return stolen;
}

void balance(struct writer *writer, enum queue_name name)
{
    const struct stripes *const stripes = writer->stripes;
    struct stripe *const own = writer->own;
    const unsigned count = stripes_count(stripes);
    own->until_balance = BALANCE_PERIOD;
    if (count == 1)
        return;
    const struct segment *const head = queues_oldest(&own->storage, name);
    const int32_t age = head ? stamp_lead(head->stamp, policy_stamp(&own->policy)) : 0;
    /* A stripe that has been worth a theft is looked at again the next time. */
    for (unsigned looks = head ? 1 : count; looks > 0; looks--, own->next_to_compare++) {
        own->next_to_compare += own->next_to_compare % count == own->storage.stripe;
        const unsigned other = own->next_to_compare % count;
        const uint32_t oldest = atomic_load(&stripes->all[other]->oldest[name]);
        if (oldest && (!head || stamp_lead(oldest, head->stamp) > age / TOLERATED_SHARE) &&
            writer_try_join(writer, other) && steal(writer, name))
            return;
    }
}

bool balance_refill(struct writer *writer, enum queue_name name)
{
    const unsigned own = writer->own->storage.stripe;
    for (unsigned other = 0; other < stripes_count(writer->stripes); other++) {
        if (other == own)
            continue;
        writer_join(writer, other);
        const size_t *const lengths = writer->other->storage.lengths;
        if (lengths[PROBATION] + lengths[MAIN] == 0)
            continue;
        if (!steal(writer, lengths[name] > 0 ? name : name == MAIN ? PROBATION : MAIN))
            writer_switch(writer, other);
        return true;
    }
    writer_part(writer);
    return false;
}

bool balance_absorb(struct writer *writer, unsigned stripe)
{
    if (stripe_total(writer->own) >= (size_t)ENTRIES_A_STRIPE / 2 * (stripe + 1))
        return false;
    writer_join(writer, stripe);
    unsigned taken = 0;
    for (struct segment *segment;
         taken < BALANCE_PERIOD && (segment = queues_any_last(&writer->other->storage)) &&
         !segment_is_in_use(segment);
         taken++)
        queues_transfer(&writer->other->storage, &writer->own->storage, segment);
    part_after_theft(writer);
    return taken > 0;
}
