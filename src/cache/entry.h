/*
 * One entry, as it lies in a segment:
 *
 *     | header: 12 bytes | [extension] | key | padding to 8 | value | padding to 4 |
 *
 * Readers use the sizes, the key and the value, which never change, and `standing`. The rest is
 * under the cache's latch.
 */
#ifndef CACHE_ENTRY_H
#define CACHE_ENTRY_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* In place of `value_size`: the sizes and the cost are in the extension. */
#define ENTRY_WIDE UINT16_MAX
/* The same, and the value is a `struct foreign`. */
#define ENTRY_FOREIGN (UINT16_MAX - 1)

enum fate {
    FATE_DEAD,
    FATE_LIVE,
    /* It has left, and the callback is still to be told. The reason is added to this. */
    FATE_NOTICE
};

struct entry {
    _Atomic uint32_t standing; /* See policy.h. */
    uint16_t key_size;
    uint16_t value_size;
    uint16_t cost;
    uint8_t effort; /* The build time, in quarters of a doubling; 0 if it was not measured. */
    uint8_t fate : 4;
    uint8_t laps : 4; /* Further turns in the main queue that it has earned. */
};

struct __attribute__((packed, aligned(4))) entry_extension {
    uint64_t cost;
    uint64_t value_size;
    uint32_t key_size;
};

_Static_assert(sizeof(struct entry) == 12, "the header is most of the overhead");

/* What an entry holds, or is to hold. */
struct item {
    const void *key;
    size_t key_size;
    const void *value;
    size_t value_size;
    uint64_t cost;
    bool foreign;
};

static inline bool item_is_wide(const struct item *item)
{
    return item->foreign || item->key_size > UINT16_MAX || item->value_size >= ENTRY_FOREIGN ||
           item->cost > UINT16_MAX;
}

/* The most that the entry can take, wherever it starts. */
static inline size_t item_footprint(const struct item *item)
{
    return sizeof(struct entry) + (item_is_wide(item) ? sizeof(struct entry_extension) : 0) +
           item->key_size + item->value_size + 7 + 3;
}

static inline size_t padding_to(const char *address, size_t alignment)
{
    return (((uintptr_t)address + alignment - 1) & ~(alignment - 1)) - (uintptr_t)address;
}

static inline struct item entry_item(const struct entry *entry)
{
    struct item item = {.key_size = entry->key_size,
                        .value_size = entry->value_size,
                        .cost = entry->cost,
                        .foreign = entry->value_size == ENTRY_FOREIGN};
    const char *key = (const char *)(entry + 1);
    if (__builtin_expect(entry->value_size >= ENTRY_FOREIGN, 0)) {
        const struct entry_extension *const extension = (const void *)key;
        item.key_size = extension->key_size;
        item.value_size = extension->value_size;
        item.cost = extension->cost;
        key += sizeof *extension;
    }
    item.key = key;
    item.value = key + item.key_size + padding_to(key + item.key_size, 8);
    return item;
}

/* The distance to the next entry. */
static inline size_t entry_size(const struct entry *entry)
{
    const struct item item = entry_item(entry);
    const char *const end = (const char *)item.value + item.value_size;
    return (size_t)(end - (const char *)entry) + padding_to(end, 4);
}

static inline bool item_has_key(const struct item *item, const void *key, size_t key_size)
{
    return item->key_size == key_size && (key_size == 0 || memcmp(item->key, key, key_size) == 0);
}

/* Writes a DEAD entry. With no `item->value`, the value is left for the caller to fill. */
static inline void entry_write(struct entry *entry, const struct item *item)
{
    *entry = (struct entry){.key_size = (uint16_t)item->key_size,
                            .value_size = (uint16_t)item->value_size,
                            .cost = (uint16_t)item->cost};
    char *key = (char *)(entry + 1);
    if (item_is_wide(item)) {
        entry->value_size = item->foreign ? ENTRY_FOREIGN : ENTRY_WIDE;
        *(struct entry_extension *)(void *)key =
            (struct entry_extension){item->cost, item->value_size, (uint32_t)item->key_size};
        key += sizeof(struct entry_extension);
    }
    if (item->key_size > 0)
        memcpy(key, item->key, item->key_size);
    key += item->key_size;
    if (item->value)
        memcpy(key + padding_to(key, 8), item->value, item->value_size);
}

#endif
