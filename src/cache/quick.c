/*
 * The usual get, in as few instructions as can be.
 *
 * A get on a large cache waits for two cache misses, one after the other. The processor can start
 * on the next get's only if that is within about 200 instructions, so here their number is speed.
 * Anything unusual is left to get_thoroughly, which starts again.
 */
#include <errno.h>

/* xxHash is compiled in, so that no further library is loaded into each process. */
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "cache/get.h"

#define UNLIKELY(condition) __builtin_expect((condition) != 0, 0)
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define NEVER_INLINE __attribute__((noinline))

NEVER_INLINE uint64_t cache_hash(const purgeable_cache *cache, const void *key, size_t key_size)
{
    return XXH3_64bits_withSeed(key, key_size, cache->seed);
}

/* Keys of one to two words are hashed and compared with no call. */
static ALWAYS_INLINE bool is_short(size_t key_size)
{
    return key_size - 8 <= 8;
}

static ALWAYS_INLINE uint64_t word_at(const char *address)
{
    uint64_t word;
    memcpy(&word, address, sizeof word);
    return word;
}

static ALWAYS_INLINE bool same_bytes(const char *a, const char *b, size_t size)
{
    if (!is_short(size))
        return memcmp(a, b, size) == 0;
    return word_at(a) == word_at(b) && word_at(a + size - 8) == word_at(b + size - 8);
}

NEVER_INLINE static bool miss(const purgeable_cache *cache, purgeable_ref *ref)
{
    pin_free(this_reader->cursor);
    score_add(&this_reader->scores[cache->number].misses);
    *ref = (purgeable_ref){0};
    errno = ENOENT;
    return false;
}

NEVER_INLINE static bool start_again(purgeable_cache *cache, const void *key, size_t key_size,
                                     purgeable_ref *ref)
{
    pin_free(this_reader->cursor);
    return get_thoroughly(cache, key, key_size, ref);
}

/* The pin at the thread's cursor is FREE. */
static ALWAYS_INLINE bool get_quickly(purgeable_cache *cache, const void *key, size_t key_size,
                                      purgeable_ref *ref, uint64_t hash)
{
    struct pin *const pin = this_reader->cursor;
    pin_name(pin, hash);
    pin_look(pin);
    const struct table table = index_table(&cache->index, hash_shard(hash));
    if (UNLIKELY(!table.slots))
        return miss(cache, ref);
    const uint32_t tag = hash_tag(hash);
    index_slot *const bucket = table_bucket(table, table_home(table, tag));
    const unsigned matches = bucket_matches(bucket, tag);
    if (UNLIKELY(matches == 0))
        return atomic_load(bucket) & SLOT_OVERFLOW ? start_again(cache, key, key_size, ref)
                                                   : miss(cache, ref);

    index_slot *const slot = &bucket[(unsigned)__builtin_ctz(matches)];
    const uint64_t value = atomic_load(slot);
    /* The slot may have changed since, to another key's, which the comparison finds, or to 0. */
    const uint64_t place = value & SLOT_PLACE;
    if (UNLIKELY(place == 0 || slot_is_ghost(value)))
        return start_again(cache, key, key_size, ref);
    const uintptr_t address = atomic_load(&atomic_load(&cache->lines)[place_number(place)].word) -
                              WORD_FLAGS + place_offset(place);
    const struct entry *const entry = (const void *)address;
    const char *const stored = (const char *)(address + sizeof *entry);
    /* The address is aligned only if the word had both flags. */
    if (UNLIKELY(address & WORD_FLAGS) || UNLIKELY(entry->key_size != key_size) ||
        UNLIKELY(entry->value_size >= ENTRY_FOREIGN) ||
        UNLIKELY(!same_bytes(stored, key, key_size)))
        return start_again(cache, key, key_size, ref);

    ref->data = stored + key_size + padding_to(stored + key_size, 8);
    ref->size = entry->value_size;
    ref->opaque[0] = pin;
    ref->opaque[1] = NULL;
    count_hit(cache, entry, slot, value);
    pin_hold(pin, cache->number, place);
    score_add(&this_reader->scores[cache->number].hits);
    return true;
}

NEVER_INLINE static bool get_by_any_key(purgeable_cache *cache, const void *key, size_t key_size,
                                        purgeable_ref *ref)
{
    if (key_size > PACKED_ENTRY_LIMIT || !pin_find(this_reader))
        return get_thoroughly(cache, key, key_size, ref);
    return get_quickly(cache, key, key_size, ref, cache_hash(cache, key, key_size));
}

__attribute__((flatten)) bool purgeable_cache_get(purgeable_cache *cache, const void *key,
                                                  size_t key_size, purgeable_ref *ref)
{
    const struct reader *const reader = this_reader;
    if (UNLIKELY(!cache) || UNLIKELY(!key) || UNLIKELY(!ref) || UNLIKELY(!reader) ||
        UNLIKELY(cache->number >= reader->quick_below))
        return get_thoroughly(cache, key, key_size, ref);
    if (UNLIKELY(!is_short(key_size)) || UNLIKELY(atomic_load(&reader->cursor->word)))
        return get_by_any_key(cache, key, key_size, ref);
    return get_quickly(cache, key, key_size, ref, XXH3_64bits_withSeed(key, key_size, cache->seed));
}
