#include "reclaim/release.h"

#include "base/counters.h"
#include "heap/heap.h"
#include "heap/meta.h"
#include "heap/span.h"
#include "os/clock.h"
#include "os/pages.h"
#include "reclaim/gauge.h"
#include "reclaim/objects.h"
#include "reclaim/source.h"
#include "reclaim/stamp.h"

/* A source may free less than it showed the tally: a cache keeps its hot entries. */
#define RELEASE_ROUNDS 16
#define TALLY_ROUNDS 6
/* Addresses come back only with a whole slab. */
#define ADDRESS_ROUNDS 8

#define SLICE_TIME (MILLISECOND / 2)
#define LEAST_SLICE (512 * KIB)

static struct tally tally;
static uint64_t slice = 2 * LEAST_SLICE;
static uint64_t last_release;

size_t release_freed_spans(void)
{
    const size_t freed = span_purge();
    counter_add(COUNTER_HEAP_PURGED_BYTES, freed);
    return freed;
}

/* No allocator says what a purge freed, and under mlock it frees nothing, so RSS is asked. */
size_t release_freed_pages(bool insist)
{
    const size_t spans = release_freed_spans();
    meta_purge();
    const uint64_t before = gauge_rss().total, returned = heap_returned();
    heap_purge(insist);
    const size_t freed = saturating_sub(before, gauge_rss().total);
    /* The shim counts its own. */
    counter_add(COUNTER_HEAP_PURGED_BYTES, saturating_sub(freed, heap_returned() - returned));
    return spans + freed;
}

/*
 * Pages that were offered may have left RSS already, and then more must go. But what other threads
 * touch meanwhile must not hide what has gone.
 */
size_t release_some_freed_pages(uint64_t wanted)
{
    size_t freed = release_freed_spans();
    for (unsigned round = 0; round < RELEASE_ROUNDS && freed < wanted; round++) {
        const uint64_t faults = gauge_faults(), before = gauge_rss().total;
        const uint64_t given = heap_purge_some(wanted - freed), after = gauge_rss().total;
        const uint64_t touched = saturating_sub(gauge_faults(), faults) * page_size();
        freed += clamp_u64(given, saturating_sub(before, after),
                           saturating_sub(before + touched, after));
        /* The thread may have been purging them all meanwhile. */
        if (given == 0)
            break;
    }
    return freed < wanted ? freed + release_freed_pages(true) : freed;
}

static void survey(void)
{
    for (size_t i = 0; source_at(i); i++)
        source_at(i)->survey(&tally);
}

uint64_t release_survey(enum aim aim)
{
    tally_start(&tally, stamp_advance(), aim);
    survey();
    return tally.total;
}

/* Returns false if the sources have nothing to give. */
static bool find_cutoff(uint64_t wanted, enum aim aim, struct cutoff *cutoff)
{
    if (release_survey(aim) == 0)
        return false;
    for (unsigned round = 1; !tally_finish(&tally, wanted, cutoff) && round < TALLY_ROUNDS; round++)
        survey();
    return true;
}

static size_t release_below(struct cutoff *cutoff)
{
    size_t freed = 0;
    for (size_t i = 0; source_at(i); i++)
        freed += source_at(i)->release(cutoff);
    objects_note_evicted(cutoff->object_bytes, cutoff->aim);
    return freed;
}

/* A slice is long enough for the survey to be the lesser part of it. */
static size_t release_timed(struct cutoff *cutoff, uint64_t survey_time)
{
    const uint64_t start = clock_of_thread();
    const size_t freed = release_below(cutoff);
    if (freed == 0)
        return 0;
    (void)span_purge();
    meta_purge();
    last_release = stamp_coarse();
    const double rate = (double)freed / (double)(clock_of_thread() - start + 1);
    if (freed >= slice / 2)
        slice = clamp_u64((uint64_t)(rate * (double)max_u64(SLICE_TIME, 2 * survey_time)),
                          LEAST_SLICE, 4 * slice);
    return freed;
}

size_t release_expired(struct expiry_terms *terms)
{
    size_t freed = 0;
    for (size_t i = 0; source_at(i) && !terms->is_unfinished; i++)
        freed += source_at(i)->expire ? source_at(i)->expire(terms) : 0;
    if (freed > 0) {
        (void)span_purge();
        meta_purge();
    }
    return freed;
}

size_t release_least_valuable(uint64_t wanted, enum aim aim)
{
    struct cutoff cutoff = cutoff_everything(stamp_advance(), aim);
    if (wanted == UNLIMITED)
        return release_timed(&cutoff, 0);
    size_t freed = release_expired(&(struct expiry_terms){wanted, NEVER, false});
    last_release = freed > 0 ? stamp_coarse() : last_release;
    for (unsigned round = 0; round < RELEASE_ROUNDS && freed < wanted; round++) {
        const uint64_t start = clock_of_thread();
        if (!find_cutoff(wanted - freed, aim, &cutoff))
            break;
        cutoff.enough = wanted - freed;
        freed += release_timed(&cutoff, clock_of_thread() - start);
    }
    return freed;
}

size_t release_anything(uint64_t enough)
{
    struct cutoff cutoff = cutoff_everything(stamp_advance(), AIM_MEMORY);
    cutoff.enough = enough;
    return release_timed(&cutoff, 0);
}

uint64_t release_slice(void)
{
    return slice;
}

uint64_t release_last_time(void)
{
    return last_release;
}

static struct address_room address_room(void)
{
    const struct resident rss = gauge_rss();
    return process_address_room(&rss);
}

static bool is_cramped(struct address_room room, uint64_t incoming)
{
    return room.limit != UNLIMITED && saturating_sub(room.left, incoming) < room.limit / 4;
}

size_t release_for_address_limit(const struct resident *rss, uint64_t incoming, uint64_t *left)
{
    struct address_room room = process_address_room(rss);
    /* Memory may have been released since that reading. */
    if (is_cramped(room, incoming))
        room = address_room();
    size_t freed = 0;
    if (is_cramped(room, incoming) && heap_pooled() + span_kept_bytes() > room.left / 4) {
        freed = release_freed_pages(false);
        room = address_room();
    }
    for (unsigned round = 0; round < ADDRESS_ROUNDS && is_cramped(room, incoming); round++) {
        const uint64_t held = release_survey(AIM_ADDRESSES);
        /* A request that cannot succeed is no reason to free anything. */
        const uint64_t coming = incoming <= room.left + held ? incoming : 0;
        const uint64_t allowed = (room.left + held - coming) / 4 * 3;
        const size_t released =
            held > allowed ? release_least_valuable(held - allowed / 10 * 9, AIM_ADDRESSES) : 0;
        if (released == 0)
            break;
        freed += released;
        room = address_room();
    }
    *left = room.left == UNLIMITED ? UNLIMITED : saturating_sub(room.left, incoming);
    return freed;
}

/* What is refused is addresses or the right to commit them, which a discarded region keeps. */
size_t release_for_refusal(uint64_t bytes, uint64_t memory_limit, bool desperate)
{
    size_t freed = release_freed_pages(true);
    const uint64_t left = address_room().left;
    if (bytes >
        saturating_add(left == UNLIMITED ? memory_limit : left, release_survey(AIM_ADDRESSES)))
        return freed;
    if (desperate)
        return freed + release_least_valuable(UNLIMITED, AIM_ADDRESSES);
    if (freed < bytes)
        freed += release_least_valuable(bytes - freed, AIM_ADDRESSES);
    for (unsigned round = 0; round < ADDRESS_ROUNDS && address_room().left < bytes; round++)
        freed += release_least_valuable(bytes, AIM_ADDRESSES);
    return freed;
}
