/*
 * One entry, as it lies in a segment:
 *
 *     | header: 12 bytes | [deadline] | [extension] | key | padding to 8 | value | padding to 4 |
 *
 * What not every entry needs is left out of the others, so that they pay nothing for it. Readers
 * use the deadline, the sizes, the key and the value, which never change, and `standing`. The rest
 * is under the lock of the segment's storage.
 */
#ifndef CACHE_STORAGE_ENTRY_H
#define CACHE_STORAGE_ENTRY_H

#include <string.h>

#include "cache/storage/object.h"

/* In place of `value_size`: the sizes and the cost are in the extension. */
#define ENTRY_WIDE UINT16_MAX
/* In place of `value_size`: the value is a `struct object`. */
#define ENTRY_OBJECT (UINT16_MAX - 1)
/* Added to `key_size`: it has a deadline. */
#define ENTRY_EXPIRES 0x8000U
/* In place of the `effort` of an entry that is DEAD: it lives on in a copy. */
#define ENTRY_MOVED UINT8_MAX

enum entry_state {
    ENTRY_DEAD,
    ENTRY_LIVE,
    /* A live object that is still to be asked to discard. */
    ENTRY_LIVE_WITH_NOTICE,
    /* An object that has discarded and left. Unlike others that leave, it has no more to free. */
    ENTRY_EMPTIED,
    /* It has left, and the callback is still to be told. The reason is added to this. */
    ENTRY_DEPARTED
};

struct entry {
    _Atomic uint32_t standing; /* See policy.h, and enum link. */
    uint16_t key_size;
    uint16_t value_size;
    uint16_t cost;
    uint8_t effort; /* The build time, in quarters of a doubling; 0 if it was not measured. */
    uint8_t state : 4;
    uint8_t laps : 4; /* Further turns that it has earned in main; in probation, its promise. */
};

struct __attribute__((packed, aligned(4))) entry_extension {
    uint64_t cost;
    uint64_t sizes; /* | 0: 1 | is an object: 1 | key: 21 | value: 41 | */
};

#define EXTENSION_KEY_SHIFT 41
#define EXTENSION_OBJECT (UINT64_C(1) << 62)

_Static_assert(sizeof(struct entry) == 12, "the header is most of the overhead");

/* What an entry holds, or is to hold. */
struct item {
    const void *key;
    size_t key_size;
    const void *value;
    size_t value_size;
    uint64_t cost;
    bool is_object;
    uint64_t deadline; /* See deadline.h. */
};

static inline struct object *item_object(const struct item *item)
{
    return (struct object *)item->value;
}

/* The size that the user knows it by. */
static inline size_t item_value_size(const struct item *item)
{
    return item->is_object ? object_size(item_object(item)) : item->value_size;
}

static inline bool item_is_wide(const struct item *item)
{
    return item->key_size >= ENTRY_EXPIRES || item->value_size >= ENTRY_OBJECT ||
           item->cost > UINT16_MAX;
}

/* The most that the entry can take, wherever it starts. */
static inline size_t item_footprint(const struct item *item)
{
    return sizeof(struct entry) + (item->deadline ? sizeof item->deadline : 0) +
           (item_is_wide(item) ? sizeof(struct entry_extension) : 0) + item->key_size +
           item->value_size + 7 + 3;
}

/* What an object in the program's heap takes, with its entry. 0 for any other item. */
static inline size_t item_heap_bytes(const struct item *item)
{
    return item->is_object && !object_is_region(item_object(item))
               ? item_footprint(item) + item_value_size(item)
               : 0;
}

static inline bool item_has_key(const struct item *item, const void *key, size_t key_size)
{
    return item->key_size == key_size && (key_size == 0 || memcmp(item->key, key, key_size) == 0);
}

static inline size_t padding_to(const char *address, size_t alignment)
{
    return -(uintptr_t)address & (alignment - 1);
}

static inline struct item entry_item(const struct entry *entry)
{
    struct item item = {
        .key_size = entry->key_size, .value_size = entry->value_size, .cost = entry->cost};
    const char *key = (const char *)(entry + 1);
    if (__builtin_expect(item.key_size >= ENTRY_EXPIRES, 0)) {
        item.key_size -= ENTRY_EXPIRES;
        memcpy(&item.deadline, key, sizeof item.deadline);
        key += sizeof item.deadline;
    }
    if (__builtin_expect(entry->value_size == ENTRY_OBJECT, 0)) {
        item.value_size = OBJECT_BYTES;
        item.is_object = true;
    } else if (__builtin_expect(entry->value_size == ENTRY_WIDE, 0)) {
        const struct entry_extension *const extension = (const void *)key;
        item.key_size = (extension->sizes & (EXTENSION_OBJECT - 1)) >> EXTENSION_KEY_SHIFT;
        item.value_size = extension->sizes & ((UINT64_C(1) << EXTENSION_KEY_SHIFT) - 1);
        item.cost = extension->cost;
        item.is_object = extension->sizes & EXTENSION_OBJECT;
        key += sizeof *extension;
    }
    item.key = key;
    item.value = key + item.key_size + padding_to(key + item.key_size, 8);
    return item;
}

/* From the start of the header to the end of the value. `item` is the entry's. */
static inline size_t entry_length(const struct entry *entry, const struct item *item)
{
    return (size_t)((const char *)item->value + item->value_size - (const char *)entry);
}

static inline bool entry_is_live(const struct entry *entry)
{
    return entry->state == ENTRY_LIVE || entry->state == ENTRY_LIVE_WITH_NOTICE;
}

/* For an entry that has a deadline, and that no reader can reach yet. */
static inline void entry_set_deadline(struct entry *entry, uint64_t deadline)
{
    memcpy(entry + 1, &deadline, sizeof deadline);
}

/* Writes a DEAD entry. With no `item->value`, the value is left for the caller to fill.
 * Returns where the value is. */
static inline const void *entry_write(struct entry *entry, const struct item *item)
{
    *entry =
        (struct entry){.key_size = (uint16_t)(item->key_size % ENTRY_EXPIRES),
                       .value_size = item->is_object ? ENTRY_OBJECT : (uint16_t)item->value_size,
                       .cost = (uint16_t)item->cost};
    char *key = (char *)(entry + 1);
    if (item->deadline) {
        entry->key_size |= ENTRY_EXPIRES;
        entry_set_deadline(entry, item->deadline);
        key += sizeof item->deadline;
    }
    if (item_is_wide(item)) {
        entry->value_size = ENTRY_WIDE;
        *(struct entry_extension *)(void *)key = (struct entry_extension){
            item->cost, (item->is_object ? EXTENSION_OBJECT : 0) |
                            (uint64_t)item->key_size << EXTENSION_KEY_SHIFT | item->value_size};
        key += sizeof(struct entry_extension);
    }
    if (item->key_size > 0)
        memcpy(key, item->key, item->key_size);
    key += item->key_size;
    char *const value = key + padding_to(key, 8);
    if (item->value)
        memcpy(value, item->value, item->value_size);
    return value;
}

/* Relaxed: a slot publishes a new entry, and to readers a later change is only a heuristic. */
static inline void entry_set_standing(struct entry *entry, uint32_t standing)
{
    atomic_store_explicit(&entry->standing, standing, memory_order_relaxed);
}

/*
 * Chaining entries must need no memory, which may be what is short. So an entry that is in a chain
 * gives up the stamp in its standing, which has room for two links. Each is named by its shift.
 */
enum link {
    LINK_NOTICE = 4,
    LINK_SURVIVOR = 18
};

#define LINK_MASK UINT32_C(0x3fff)

static inline uint32_t entry_link(const struct entry *entry, enum link link)
{
    return atomic_load(&entry->standing) >> link & LINK_MASK;
}

static inline void entry_set_link(struct entry *entry, enum link link, uint32_t granules)
{
    entry_set_standing(entry,
                       (atomic_load(&entry->standing) & ~(LINK_MASK << link)) | granules << link);
}

#endif
