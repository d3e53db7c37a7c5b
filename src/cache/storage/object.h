/*
 * The record of a region or an object that a cache owns. It is the value of an entry, so a pin
 * keeps the record alive, and the record's own count keeps the object alive. It can be copied to
 * another entry only while the cache alone holds it. Nothing here calls the user's code.
 */
#ifndef CACHE_STORAGE_OBJECT_H
#define CACHE_STORAGE_OBJECT_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* One for each distinct set of callbacks. It is never changed or freed. */
struct object_class {
    void (*destroy)(void *object);
    /* A discardable object has all four. A region, which the reclaimer reaches by itself, two. */
    bool (*begin_access)(void *object);
    void (*end_access)(void *object);
    void (*discard_if_possible)(void *object);
    bool (*is_discarded)(void *object);
};

/* It is stored without the padding at its end, so it must never be assigned as a whole. */
struct object {
    void *pointer;
    const struct object_class *class;
    _Atomic uint32_t holds; /* One is the cache's, and one is each ref's. */
    uint32_t size_low;
    uint16_t size_high;
    _Atomic uint16_t rest; /* See object_is_resting. */
};

#define OBJECT_BYTES (offsetof(struct object, rest) + sizeof(uint16_t))

#define REST_NONE 0
#define REST_UNTIL_USED 1

static inline size_t object_size(const struct object *object)
{
    return (size_t)object->size_high << 32 | object->size_low;
}

static inline bool object_is_region(const struct object *object)
{
    return object->class->begin_access && !object->class->discard_if_possible;
}

/* Fails if the object is being destroyed, or the record is being copied. */
static inline bool object_hold(struct object *object)
{
    uint32_t holds = atomic_load(&object->holds);
    while (holds > 0 && !atomic_compare_exchange_weak(&object->holds, &holds, holds + 1)) {
    }
    return holds > 0;
}

/* Ends the record's use, so that a copy can take over. Fails if anybody else holds it. */
static inline bool object_seize(struct object *object)
{
    return atomic_compare_exchange_strong(&object->holds, &(uint32_t){1}, 0);
}

/* The `rest` of an object that is asked to discard at `now`: a coarse time, and never 0 or 1. */
static inline uint16_t object_rest_from(uint64_t now)
{
    return (uint16_t)(now >> 28 | 0x8000);
}

/* One that has discarded is not asked again until it is used, nor one that refused for a second. */
static inline bool object_is_resting(const struct object *object, uint64_t now)
{
    const uint16_t rest = atomic_load(&object->rest);
    return rest > REST_UNTIL_USED ? ((object_rest_from(now) - rest) & 0x7fff) <= 4
                                  : rest == REST_UNTIL_USED;
}

#endif
