/*
 * Iteration. Entries move between segments, and tables are resized, but a key's shard and tag never
 * change. So the walk goes by shard, tag and key, and each step finds the next from the last.
 */
#include "cache/get.h"
#include "cache/storage/deadline.h"
#include "region/record.h"

#define TAG_LIMIT (UINT32_C(1) << TAG_BITS)

typedef bool visitor(const void *key, size_t key_size, const void *value, size_t value_size,
                     void *context);

struct walk {
    purgeable_cache *cache;
    unsigned shard;
    uint32_t tag;             /* No entry with a lower one is still to come. */
    const struct entry *last; /* The entry last seen, if others with that tag may follow. */
    struct pin *pin;          /* On the entry last seen, */
    struct item item;         /* which holds this. */
};

/* The least key with the walk's tag that is still to come. */
struct choice {
    struct entry *entry;
    uint64_t place;
    bool has_rivals;
    uint32_t closed; /* The number of a segment that has to be opened first, or 0. */
};

static bool is_before(const struct entry *first, const struct entry *second)
{
    const struct item a = entry_item(first), b = entry_item(second);
    return a.key_size != b.key_size ? a.key_size < b.key_size
                                    : memcmp(a.key, b.key, a.key_size) < 0;
}

/* The least live tag from `from` on that has the same home, or else the next home's first. */
static uint32_t next_tag(struct table table, uint32_t from, bool *is_live)
{
    const uint32_t home = table_home(table, from);
    uint32_t least = (uint32_t)((((uint64_t)home + 1) * TAG_LIMIT + table.homes - 1) / table.homes);
    *is_live = false;
    for (const index_slot *bucket = table_bucket(table, home);; bucket += BUCKET_SLOTS) {
        for (unsigned i = 0; i < BUCKET_SLOTS; i++) {
            const uint64_t slot = atomic_load(&bucket[i]);
            if (slot_is_live(slot) && slot_tag(slot) >= from && slot_tag(slot) < least) {
                least = slot_tag(slot);
                *is_live = true;
            }
        }
        if (!bucket_has_overflowed(bucket))
            return least;
    }
}

static struct choice choose(const struct walk *walk, struct table table)
{
    const uint32_t home = table_home(table, walk->tag);
    struct probe probe = {table, walk->tag, home,
                          bucket_matches(table_bucket(table, home), walk->tag)};
    struct choice choice = {0};
    for (uint64_t slot; probe_next(&probe, &slot);) {
        const uint64_t place = slot & PLACE_MASK;
        const uintptr_t word =
            slot_is_ghost(slot)
                ? WORD_LOST
                : atomic_load(directory_word(&walk->cache->directory, place_number(place)));
        if (word & WORD_LOST)
            continue;
        if (word & WORD_CLOSED)
            return (struct choice){.closed = place_number(place)};
        struct entry *const entry = word_entry(word, place);
        if (walk->last && !is_before(walk->last, entry))
            continue;
        choice.has_rivals = choice.entry != NULL;
        if (!choice.entry || is_before(entry, choice.entry)) {
            choice.entry = entry;
            choice.place = place;
        }
    }
    return choice;
}

static void let_go(struct walk *walk)
{
    if (walk->pin)
        pin_free(walk->pin);
    walk->pin = NULL;
}

static void move_to(struct walk *walk, uint32_t tag)
{
    if (tag == walk->tag)
        return;
    walk->last = NULL;
    walk->shard += tag == TAG_LIMIT;
    walk->tag = tag % TAG_LIMIT;
}

/* Looks in one home bucket, under the pin. */
static struct choice look(struct walk *walk)
{
    const struct table table = index_table(&walk->cache->index, walk->shard);
    bool is_live = false;
    move_to(walk, table.slots ? next_tag(table, walk->tag, &is_live) : TAG_LIMIT);
    if (!is_live)
        return (struct choice){0};
    const struct choice choice = choose(walk, table);
    if (!choice.closed && !choice.has_rivals)
        move_to(walk, walk->tag + 1);
    return choice;
}

/* Returns 0 with a hold on the next entry, or else EAGAIN or ENOMEM. */
static int step(struct walk *walk)
{
    purgeable_cache *const cache = walk->cache;
    struct reader *const reader = reader_for(&cache->domain);
    struct pin *const pin = reader ? pin_find(reader) : NULL;
    if (!pin)
        return ENOMEM;
    pin_look(pin, &cache->domain);
    const struct choice choice = look(walk);
    if (!choice.entry) {
        pin_free(pin);
        if (choice.closed)
            get_open_segment(cache, choice.closed, false);
        return EAGAIN;
    }
    const struct item item = entry_item(choice.entry);
    pin_hold(pin, &cache->domain, choice.place, entry_length(choice.entry, &item));
    let_go(walk);
    walk->pin = pin;
    walk->item = item;
    walk->last = choice.has_rivals ? choice.entry : NULL;
    return deadline_has_passed_for(reader, item.deadline) ? EAGAIN : 0;
}

struct access {
    const struct object *object; /* If its content is being accessed. */
    uint64_t stamp;              /* A region's, which the visit leaves as it was. */
};

static void end_access(const struct access *access)
{
    const struct object *const object = access->object;
    if (object && object->class->end_access)
        object->class->end_access(object->pointer);
    if (object && object_is_region(object))
        atomic_store(&((purgeable_region *)object->pointer)->stamp, access->stamp);
}

/* The record may have left or moved, so the key is looked up. Returns whether to go on. */
static bool visit_object(const struct walk *walk, visitor *visit, void *context, int *error)
{
    const struct item *const item = &walk->item;
    __attribute__((cleanup(purgeable_cache_release))) purgeable_ref ref = {0};
    if ((*error = get_without_use(walk->cache, item->key, item->key_size, &ref)))
        return true;
    const struct object *const object = get_object_of(&ref);
    purgeable_region *const region = object && object_is_region(object) ? object->pointer : NULL;
    __attribute__((cleanup(end_access))) struct access access = {
        .stamp = region ? atomic_load(&region->stamp) : 0};
    if ((region && purgeable_region_is_discarded(region)) ||
        (object && object->class->begin_access && !object->class->begin_access(object->pointer)))
        return true;
    access.object = object;
    return visit(item->key, item->key_size, region ? purgeable_region_data(region) : ref.data,
                 ref.size, context);
}

int purgeable_cache_each(purgeable_cache *cache, visitor *visit, void *context)
{
    if (!cache_check(cache, NULL, 0, __func__))
        return -1;
    if (!visit) {
        log_misuse(__func__, EINVAL, "the function is NULL");
        return -1;
    }
    __attribute__((cleanup(let_go))) struct walk walk = {.cache = cache};
    const struct item *const item = &walk.item;
    for (bool goes_on = true; goes_on && walk.shard < SHARD_COUNT;) {
        int error = step(&walk);
        if (!error)
            goes_on = item->is_object ? visit_object(&walk, visit, context, &error)
                                      : visit(item->key, item->key_size, item->value,
                                              item->value_size, context);
        if (error == ENOMEM) {
            errno = error;
            return -1;
        }
    }
    return 0;
}
