#include "cache/directory.h"

#include "heap/meta.h"
#include "os/numbers.h"

#define FIRST_CAPACITY 8

static bool grow(purgeable_cache *cache)
{
    const uint32_t old_capacity = cache->directory.capacity;
    const uint32_t capacity = old_capacity ? 2 * old_capacity : FIRST_CAPACITY;
    struct directory_line *const old = atomic_load(&cache->lines);
    struct directory_line *const lines =
        capacity <= SEGMENT_NUMBER_LIMIT ? meta_alloc(capacity * sizeof *lines) : NULL;
    if (!lines)
        return false;
    for (uint32_t i = 0; i < old_capacity; i++)
        lines[i] = (struct directory_line){atomic_load(&old[i].word), {old[i].segment}};
    atomic_store(&cache->lines, lines);
    cache->directory.capacity = capacity;
    garbage_add(&cache->garbage, old, old_capacity * sizeof *old);
    return true;
}

bool directory_add(purgeable_cache *cache, struct segment *segment)
{
    struct directory *const directory = &cache->directory;
    if (directory->first_free) {
        segment->number = directory->first_free;
        directory->first_free = (uint32_t)(directory_line(cache, segment->number)->next_free / 2);
    } else if (directory->used + 1 < directory->capacity || grow(cache)) {
        segment->number = ++directory->used;
    } else {
        return false;
    }
    directory->count++;
    directory_line(cache, segment->number)->segment = segment;
    directory_set_open(cache, segment, true);
    return true;
}

void directory_set_open(const purgeable_cache *cache, const struct segment *segment, bool open)
{
    atomic_store(&directory_line(cache, segment->number)->word,
                 (uintptr_t)segment->memory | (open ? WORD_OPEN : 0));
}

bool directory_take_touch(const purgeable_cache *cache, const struct segment *segment)
{
    _Atomic uintptr_t *const word = &directory_line(cache, segment->number)->word;
    return (atomic_load(word) & WORD_TOUCHED) && atomic_fetch_and(word, ~WORD_TOUCHED);
}

void directory_retire(purgeable_cache *cache, struct segment *segment)
{
    segment->state = SEGMENT_RETIRED;
    segment->epoch = pins_end_epoch();
    TAILQ_INSERT_TAIL(&cache->retired, segment, link);
    cache->newly_retired += max_u64(segment->size, 4 * KIB);
    cache->has_chores = true;
}

/* With the keys gone, the slots can be found only by reading the whole index. */
void directory_mark_lost(purgeable_cache *cache, struct segment *segment)
{
    atomic_store(&directory_line(cache, segment->number)->word, 0);
    segment->swept_after = cache->sweeps_wanted = cache->sweeps + SHARD_COUNT;
}

static bool is_lost(uint64_t place, const void *cache)
{
    return atomic_load(&directory_line(cache, place_number(place))->word) == 0;
}

bool directory_sweep(purgeable_cache *cache)
{
    if (cache->sweeps >= cache->sweeps_wanted)
        return false;
    index_sweep(&cache->index, cache->sweeps++ % SHARD_COUNT, is_lost, cache);
    return true;
}

/* The header can be read even if the pin has just gone, since only this thread frees. */
static void note_pin(uint64_t place, uint64_t hash, void *cache)
{
    (void)hash;
    struct segment *const segment = directory_line(cache, place_number(place))->segment;
    if (segment->closing || segment->state == SEGMENT_RETIRED)
        segment->pinned |= segment_pages_of(segment, segment_entry(segment, place_offset(place)));
}

uint64_t directory_find_pins(const purgeable_cache *cache)
{
    for (struct segment *segment = TAILQ_FIRST(&cache->retired); segment;
         segment = TAILQ_NEXT(segment, link))
        segment->pinned = 0;
    return pins_scan(cache->number, note_pin, (void *)cache);
}

bool directory_should_collect(const purgeable_cache *cache)
{
    return cache->newly_retired + cache->garbage.bytes >= PACKED_BYTES / 2 + 32 * pins_count();
}

static void forget(purgeable_cache *cache, struct segment *segment)
{
    struct directory_line *const line = directory_line(cache, segment->number);
    line->next_free = (uintptr_t)cache->directory.first_free * 2 + 1;
    cache->directory.first_free = segment->number;
    TAILQ_REMOVE(&cache->retired, segment, link);
    segment_destroy(segment);

    /* No reader can be in an empty directory: it would have kept the last segment from going. */
    if (--cache->directory.count == 0) {
        meta_free(atomic_exchange(&cache->lines, NULL));
        cache->directory = (struct directory){0};
    }
}

void directory_collect(purgeable_cache *cache, bool wait)
{
    if (TAILQ_EMPTY(&cache->retired) && !cache->garbage.newest)
        return;
    if (wait)
        pins_synchronize();
    const uint64_t oldest = directory_find_pins(cache);
    garbage_collect(&cache->garbage, oldest);
    cache->newly_retired = 0;

    struct segment *next;
    for (struct segment *segment = TAILQ_FIRST(&cache->retired); segment; segment = next) {
        next = TAILQ_NEXT(segment, link);
        if (segment->epoch >= oldest || segment->notices > 0 || segment->visitors > 0)
            continue;
        if (segment->pinned) {
            segment_trim(segment);
        } else if (cache->sweeps < segment->swept_after) {
            segment_free_memory(segment);
        } else if (segment->swept_after > 0) {
            /* A reader may have loaded one of its slots just before the sweep removed it. */
            segment->swept_after = 0;
            segment->epoch = pins_end_epoch();
            segment_free_memory(segment);
        } else {
            forget(cache, segment);
        }
    }
}
