/* A ref's first opaque word is its pin. The second is its `struct object`, if it has one. */
#include "cache/get.h"

#include "cache/delivery.h"
#include "cache/eviction/evict.h"
#include "cache/storage/deadline.h"
#include "cache/stripes/lookup.h"
#include "reclaim/thread.h"

/* Added to the second word if the ref has not begun access to the content. */
#define PEEKED 1

/* A pin that is HOLDING an entry. */
struct hold {
    struct pin *pin;
    struct entry *entry;
    uint32_t number;
};

enum purpose {
    TO_USE,
    TO_PEEK,
    TO_LIST /* As TO_PEEK, but it finds stored values too, and counts no hit. */
};

__attribute__((noinline)) void get_open_segment(purgeable_cache *cache, uint32_t number,
                                                bool is_use)
{
    struct writer writer = {.stripes = &cache->stripes, .is_no_use = !is_use};
    writer_open(&writer, number);
    delivery_finish(cache, &writer);
}

static int find(purgeable_cache *cache, uint64_t hash, const void *key, size_t key_size,
                bool is_use, struct hold *hold)
{
    for (;;) {
        struct reader *const reader = reader_for(&cache->domain);
        struct pin *const pin = reader ? pin_find(reader) : NULL;
        if (!pin)
            return ENOMEM;
        pin_look(pin, &cache->domain);
        const struct lookup found =
            lookup_key(&cache->index, &cache->directory, hash, key, key_size);
        const uint64_t place = found.value & PLACE_MASK;
        const struct item item = found.entry ? entry_item(found.entry) : (struct item){0};
        if (found.entry && !deadline_has_passed_for(reader, item.deadline)) {
            if (is_use) {
                directory_touch(&cache->directory, place_number(place));
                count_hit(cache, found.entry, found.slot, found.value);
            }
            pin_hold(pin, &cache->domain, place, entry_length(found.entry, &item));
            *hold = (struct hold){pin, found.entry, place_number(place)};
            return 0;
        }
        pin_free(pin);
        if (!found.slot || found.entry)
            return ENOENT;
        get_open_segment(cache, place_number(place), is_use);
    }
}

static void free_pin(struct pin *const *pin)
{
    pin_free(*pin);
}

struct object *get_object_of(const purgeable_ref *ref)
{
    return (struct object *)((uintptr_t)ref->opaque[1] & ~(uintptr_t)PEEKED);
}

/* Ends a ref's hold on an object, and frees its pin even if the destructor throws. */
static void drop_object(const purgeable_ref *ref)
{
    if (!ref->opaque[0])
        return;
    __attribute__((cleanup(free_pin), unused)) struct pin *const pin = ref->opaque[0];
    delivery_drop(get_object_of(ref));
}

purgeable_ref get_object_ref(struct pin *pin, struct object *object)
{
    return (purgeable_ref){object_is_region(object) ? purgeable_region_data(object->pointer)
                                                    : object->pointer,
                           object_size(object),
                           {pin, object}};
}

static int report_gone(purgeable_cache *cache, struct hold hold)
{
    struct writer writer = {.stripes = &cache->stripes};
    struct segment *const segment = writer_go_to(&writer, hold.number);
    const bool stays =
        segment && evict_if_discarded(&writer, (struct location){segment, hold.entry},
                                      PURGEABLE_EVICTED_DISCARDED);
    delivery_finish(cache, &writer);
    return stays ? ENODATA : ENOENT;
}

/* Turns a hold on an object's record into a ref, or ends it. EAGAIN: the record is leaving. */
__attribute__((noinline)) static int open_object(purgeable_cache *cache, struct hold hold,
                                                 bool peek, purgeable_ref *ref)
{
    const struct item item = entry_item(hold.entry);
    struct object *const object = item_object(&item);
    if (!object_hold(object)) {
        pin_free(hold.pin);
        return EAGAIN;
    }
    __attribute__((cleanup(drop_object))) purgeable_ref peeked = {
        object->pointer, object_size(object), {hold.pin, (char *)object + PEEKED}};
    if (!peek && object->class->begin_access && !object->class->begin_access(object->pointer))
        return report_gone(cache, hold);
    *ref = peek ? peeked : get_object_ref(hold.pin, object);
    /* NOLINTNEXTLINE(clang-analyzer-deadcode.DeadStores): the cleanup reads it. */
    peeked = (purgeable_ref){0};
    return 0;
}

static int get(purgeable_cache *cache, uint64_t hash, const void *key, size_t key_size,
               enum purpose purpose, purgeable_ref *ref)
{
    for (unsigned attempt = 0;; attempt++) {
        struct hold hold;
        int error = find(cache, hash, key, key_size, purpose != TO_LIST, &hold);
        if (error)
            return error;
        const struct item item = entry_item(hold.entry);
        if (item.is_object) {
            error = open_object(cache, hold, purpose != TO_USE, ref);
        } else if (purpose == TO_PEEK) {
            pin_free(hold.pin);
            error = ENOENT;
        } else {
            *ref = (purgeable_ref){item.value, item.value_size, {hold.pin, NULL}};
        }
        if (error != EAGAIN)
            return error;
        back_off(attempt);
    }
}

int get_uncounted(purgeable_cache *cache, uint64_t hash, const void *key, size_t key_size,
                  purgeable_ref *ref)
{
    return get(cache, hash, key, key_size, TO_USE, ref);
}

int get_without_use(purgeable_cache *cache, const void *key, size_t key_size, purgeable_ref *ref)
{
    return get(cache, cache_hash(cache, key, key_size), key, key_size, TO_LIST, ref);
}

bool get_prepare(const purgeable_cache *cache, const void *key, size_t key_size, purgeable_ref *ref,
                 const char *call)
{
    if (!ref) {
        log_misuse(call, EINVAL, "the ref is NULL");
        return false;
    }
    *ref = (purgeable_ref){0};
    if (!cache_check(cache, key, key_size, call))
        return false;
    threads_ensure();
    struct reader *const reader = reader_for(&cache->domain);
    if (!reader) {
        errno = ENOMEM;
        return false;
    }
    reader->fast_below = reader->score_count;
    return true;
}

static bool get_checked(purgeable_cache *cache, const void *key, size_t key_size,
                        enum purpose purpose, purgeable_ref *ref)
{
    const int error =
        key_size > PURGEABLE_CACHE_MAX_KEY
            ? ENOENT
            : get(cache, cache_hash(cache, key, key_size), key, key_size, purpose, ref);
    if (error)
        errno = error;
    return !error;
}

bool get_thoroughly(purgeable_cache *cache, const void *key, size_t key_size, purgeable_ref *ref)
{
    if (!get_prepare(cache, key, key_size, ref, "purgeable_cache_get"))
        return false;
    const bool hit = get_checked(cache, key, key_size, TO_USE, ref);
    get_count(cache, hit);
    return hit;
}

bool purgeable_cache_peek(purgeable_cache *cache, const void *key, size_t key_size,
                          purgeable_ref *ref)
{
    return get_prepare(cache, key, key_size, ref, __func__) &&
           get_checked(cache, key, key_size, TO_PEEK, ref);
}

const struct entry *get_entry_of(const purgeable_cache *cache, const purgeable_ref *ref)
{
    const struct pin *const pin = ref ? ref->opaque[0] : NULL;
    if (!pin || atomic_load(&pin->word) >> PLACE_BITS != cache->domain.number)
        return NULL;
    const uintptr_t object = (uintptr_t)get_object_of(ref);
    const uintptr_t end = object ? object + OBJECT_BYTES : (uintptr_t)ref->data + ref->size;
    return (const struct entry *)(end - atomic_load(&pin->length));
}

static void end_access(const purgeable_ref *ref)
{
    __attribute__((cleanup(drop_object))) const purgeable_ref held = *ref;
    struct object *const object = get_object_of(&held);
    if (!((uintptr_t)held.opaque[1] & PEEKED) && object->class->end_access)
        object->class->end_access(object->pointer);
    /* It may have content to discard again. */
    if (atomic_load(&object->rest) != REST_NONE)
        atomic_store(&object->rest, REST_NONE);
}

__attribute__((noinline)) static void release_object(purgeable_ref *ref)
{
    const purgeable_ref held = *ref;
    const int saved = errno;
    *ref = (purgeable_ref){0};
    end_access(&held);
    errno = saved;
}

void purgeable_cache_release(purgeable_ref *ref)
{
    if (!ref || !ref->opaque[0])
        return;
    if (__builtin_expect(ref->opaque[1] != NULL, 0)) {
        release_object(ref);
        return;
    }
    pin_free(ref->opaque[0]);
    *ref = (purgeable_ref){0};
}
