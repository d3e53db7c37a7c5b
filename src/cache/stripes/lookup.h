/* From a key to its entry, with no lock. The caller has a pin LOOKING. */
#ifndef CACHE_STRIPES_LOOKUP_H
#define CACHE_STRIPES_LOOKUP_H

#include "cache/index/index.h"
#include "cache/storage/directory.h"

struct lookup {
    /*
     * With no slot, the key has no entry, and `value` is its ghost's slot or 0. With a slot and no
     * entry, the key may be in a segment that is closed.
     */
    index_slot *slot;
    uint64_t value;
    struct entry *entry;
};

static inline struct lookup lookup_key(const struct index *index, const struct directory *directory,
                                       uint64_t hash, const void *key, size_t key_size)
{
    struct probe probe = probe_start(index, hash);
    uint64_t value, ghost = 0;
    for (index_slot *slot; (slot = probe_next(&probe, &value));) {
        if (slot_is_ghost(value)) {
            ghost = value;
            continue;
        }
        /* The directory is loaded after the slot, so that it is at least as new. */
        const uintptr_t word =
            atomic_load(directory_word(directory, place_number(value & PLACE_MASK)));
        if (word & WORD_LOST)
            continue;
        if (word & WORD_CLOSED)
            return (struct lookup){slot, value, NULL};
        struct entry *const entry = word_entry(word, value);
        const struct item item = entry_item(entry);
        if (item_has_key(&item, key, key_size))
            return (struct lookup){slot, value, entry};
    }
    return (struct lookup){.value = ghost};
}

#endif
