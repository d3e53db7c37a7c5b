#include "heap/span.h"

#include <sys/queue.h>

#include "base/log.h"
#include "heap/arena.h"
#include "heap/meta.h"
#include "os/numbers.h"
#include "os/pages.h"

#define SLAB_BYTES (4 * MIB)
#define SLAB_SLOTS 64
/* Freed spans keep their pages up to this total, so that a free and an allocation do not fault. */
#define KEPT_LIMIT (16 * MIB)
/* Up to this size, a drop costs less for its pages than for interrupting the other processors. */
#define LARGEST_BATCHED (16 * KIB)
/* Enough for SPAN_MAX. */
#define CLASS_COUNT 256

struct slab {
    char *start;
    size_t slot_size;
    struct size_class *class;
    uint64_t all; /* A bit for each slot. */

    /* Under the lock. */
    LIST_ENTRY(slab) link; /* On a list of its class if any slot is free. */
    uint64_t free;
    uint64_t kept; /* The free slots that still have pages. */
};

struct size_class {
    LIST_HEAD(, slab) with_kept;
    LIST_HEAD(, slab) with_free;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct size_class classes[CLASS_COUNT];
static atomic_size_t kept_bytes; /* Written under the lock. */
static atomic_bool drop_failed;

static size_t class_of(size_t size, size_t *capacity)
{
    const size_t page = page_size();
    uint64_t pages = round_up(size, page) >> __builtin_ctzl(page);
    const unsigned class = size_class_of(&pages);
    *capacity = pages * page;
    return class;
}

size_t span_capacity(size_t size)
{
    size_t capacity;
    (void)class_of(size, &capacity);
    return capacity;
}

void span_note_pinned(void)
{
    if (!atomic_exchange(&drop_failed, true))
        log_line(LOG_WARN, "some purgeable memory cannot be freed, as mlock or mlockall holds it");
}

bool span_can_drop(char *start, size_t size)
{
    const bool pinned = pages_are_pinned(start, size);
    if (pinned)
        span_note_pinned();
    return !pinned;
}

static bool drop(char *start, size_t size)
{
    const bool dropped = pages_drop(start, size);
    if (!dropped)
        span_note_pinned();
    return dropped;
}

size_t span_drop_each(char *start, size_t unit, uint64_t units)
{
    size_t freed = 0;
    while (units) {
        const size_t first = (size_t)__builtin_ctzll(units);
        const uint64_t run = units & ~(units + (UINT64_C(1) << first));
        const size_t size = (size_t)__builtin_popcountll(run) * unit;
        freed += drop(start + first * unit, size) ? size : 0;
        units &= ~run;
    }
    return freed;
}

static struct slab *slab_create(struct size_class *class, size_t slot_size)
{
    struct slab *const slab = meta_alloc(sizeof *slab);
    if (!slab)
        return NULL;
    size_t slots = clamp_u64(SLAB_BYTES / slot_size, 1, SLAB_SLOTS);
    slab->start = arena_alloc_pages(slots * slot_size);
    if (!slab->start && slots > 1) {
        slots = 1;
        slab->start = arena_alloc_pages(slot_size);
    }
    if (!slab->start) {
        meta_free(slab);
        return NULL;
    }
    /* jemalloc does not promise zeros, and its way to get them would touch every page. */
    (void)drop(slab->start, slots * slot_size);
    slab->slot_size = slot_size;
    slab->class = class;
    slab->all = slab->free = UINT64_MAX >> (SLAB_SLOTS - slots);
    return slab;
}

static void slab_destroy(struct slab *slab)
{
    arena_free_pages(slab->start, (size_t)__builtin_popcountll(slab->all) * slab->slot_size);
    meta_free(slab);
}

/* Puts a slab that is on no list where it belongs. Returns false if it is wholly unused. */
static bool slab_file(struct slab *slab)
{
    if (slab->kept)
        LIST_INSERT_HEAD(&slab->class->with_kept, slab, link);
    else if (slab->free == slab->all)
        return false;
    else if (slab->free)
        LIST_INSERT_HEAD(&slab->class->with_free, slab, link);
    return true;
}

bool span_alloc(size_t size, struct span *span)
{
    size_t slot_size;
    struct size_class *const class = &classes[class_of(size, &slot_size)];

    pthread_mutex_lock(&lock);
    struct slab *slab = LIST_FIRST(&class->with_kept);
    if (!slab)
        slab = LIST_FIRST(&class->with_free);
    if (slab) {
        LIST_REMOVE(slab, link);
    } else {
        pthread_mutex_unlock(&lock);
        slab = slab_create(class, slot_size);
        if (!slab)
            return false;
        pthread_mutex_lock(&lock);
    }
    const bool reused = slab->kept != 0;
    const size_t slot = (size_t)__builtin_ctzll(reused ? slab->kept : slab->free);
    slab->free &= ~(UINT64_C(1) << slot);
    slab->kept &= slab->free;
    if (reused)
        atomic_fetch_sub(&kept_bytes, slot_size);
    (void)slab_file(slab);
    pthread_mutex_unlock(&lock);

    *span = (struct span){.start = slab->start + slot * slot_size,
                          .slab = slab,
                          .zeroed = !reused && !atomic_load(&drop_failed)};
    return true;
}

static void give_back(struct slab *slab, uint64_t slots, bool keep)
{
    pthread_mutex_lock(&lock);
    if (slab->free)
        LIST_REMOVE(slab, link);
    slab->free |= slots;
    if (keep) {
        slab->kept |= slots;
        atomic_fetch_add(&kept_bytes, (size_t)__builtin_popcountll(slots) * slab->slot_size);
    }
    const bool in_use = slab_file(slab);
    pthread_mutex_unlock(&lock);
    if (!in_use)
        slab_destroy(slab);
}

size_t span_kept_bytes(void)
{
    return atomic_load(&kept_bytes);
}

/* The kept slots are taken, as if for spans, so that their pages are dropped under no lock. */
static size_t purge_slab(struct slab *slab)
{
    const uint64_t slots = slab->kept;
    LIST_REMOVE(slab, link);
    slab->free &= ~slots;
    slab->kept = 0;
    atomic_fetch_sub(&kept_bytes, (size_t)__builtin_popcountll(slots) * slab->slot_size);
    (void)slab_file(slab);
    pthread_mutex_unlock(&lock);
    const size_t freed = span_drop_each(slab->start, slab->slot_size, slots);
    give_back(slab, slots, false);
    pthread_mutex_lock(&lock);
    return freed;
}

/* Drops what another slab of its class keeps. Spans that were freed in order go in one call. */
static bool make_room_beside(const struct slab *slab)
{
    if (slab->slot_size > LARGEST_BATCHED)
        return false;
    pthread_mutex_lock(&lock);
    struct slab *other = LIST_FIRST(&slab->class->with_kept);
    if (other == slab)
        other = LIST_NEXT(other, link);
    if (other)
        (void)purge_slab(other);
    pthread_mutex_unlock(&lock);
    return other != NULL;
}

void span_free(struct slab *slab, char *start, enum span_content content)
{
    const bool keep = content == SPAN_USED &&
                      (span_kept_bytes() + slab->slot_size <= KEPT_LIMIT || make_room_beside(slab));
    if (!keep && content != SPAN_DROPPED)
        (void)drop(start, slab->slot_size);
    give_back(slab, UINT64_C(1) << (size_t)(start - slab->start) / slab->slot_size, keep);
}

size_t span_purge(void)
{
    size_t freed = 0;
    /* The bound is for threads that free all the while. */
    size_t slabs_left = KEPT_LIMIT / page_size();
    pthread_mutex_lock(&lock);
    for (size_t i = 0; i < CLASS_COUNT && span_kept_bytes() > 0; i++) {
        for (; slabs_left > 0 && !LIST_EMPTY(&classes[i].with_kept); slabs_left--)
            freed += purge_slab(LIST_FIRST(&classes[i].with_kept));
    }
    pthread_mutex_unlock(&lock);
    return freed;
}

void span_fork(enum fork_phase phase)
{
    mutex_fork(&lock, phase);
}
