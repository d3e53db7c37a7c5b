/*
 * The usual get, in as few instructions as can be.
 *
 * A get on a large cache waits for two cache misses, one after the other. The processor can start
 * on the next get's only if that is within about 200 instructions, so here their number is speed.
 * Anything unusual is left to get_thoroughly, which starts again.
 */
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "cache/get.h"
#include "cache/storage/deadline.h"
#include "cache/stripes/lookup.h"

#define UNLIKELY(condition) __builtin_expect((condition) != 0, 0)
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define NEVER_INLINE __attribute__((noinline))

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
    get_count(cache, false);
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

static ALWAYS_INLINE void hold(purgeable_cache *cache, struct lookup found, struct item item,
                               purgeable_ref *ref)
{
    struct pin *const pin = this_reader->cursor;
    *ref = (purgeable_ref){item.value, item.value_size, {pin, NULL}};
    count_hit(cache, found.entry, found.slot, found.value);
    pin_hold(pin, &cache->domain, found.value & PLACE_MASK, entry_length(found.entry, &item));
}

/* Buckets that have overflowed, and untouched segments, are too common to start again for. */
NEVER_INLINE static bool look_further(purgeable_cache *cache, const void *key, size_t key_size,
                                      purgeable_ref *ref, uint64_t hash)
{
    const struct lookup found = lookup_key(&cache->index, &cache->directory, hash, key, key_size);
    if (!found.slot)
        return miss(cache, ref);
    if (!found.entry || entry_item(found.entry).is_object)
        return start_again(cache, key, key_size, ref);
    const struct item item = entry_item(found.entry);
    if (deadline_has_passed_for(this_reader, item.deadline))
        return miss(cache, ref);
    directory_touch(&cache->directory, place_number(found.value & PLACE_MASK));
    hold(cache, found, item, ref);
    get_count(cache, true);
    return true;
}

/* The clock is read last, when there are fewest registers to save. */
NEVER_INLINE static bool hit_unless_expired(const purgeable_cache *cache, purgeable_ref *ref,
                                            uint64_t deadline)
{
    if (UNLIKELY(deadline_has_passed_for(this_reader, deadline)))
        return miss(cache, ref);
    get_count(cache, true);
    return true;
}

/* The caller has the key's size before the entry has come, so the value can be fetched with it. */
static ALWAYS_INLINE struct item value_after(const struct entry *entry, const char *key,
                                             size_t key_size)
{
    return (struct item){.value = key + key_size + padding_to(key + key_size, 8),
                         .value_size = entry->value_size};
}

/* The pin at the thread's cursor is FREE. */
static ALWAYS_INLINE bool get_fast(purgeable_cache *cache, const void *key, size_t key_size,
                                   purgeable_ref *ref, uint64_t hash)
{
    struct pin *const pin = this_reader->cursor;
    pin_look(pin, &cache->domain);
    const struct table table = index_table(&cache->index, hash_shard(hash));
    if (UNLIKELY(!table.slots))
        return miss(cache, ref);
    const uint32_t tag = hash_tag(hash);
    index_slot *const bucket = table_bucket(table, table_home(table, tag));
    const unsigned matches = bucket_matches(bucket, tag);
    if (UNLIKELY(matches == 0))
        return bucket_has_overflowed(bucket) ? look_further(cache, key, key_size, ref, hash)
                                             : miss(cache, ref);

    index_slot *const slot = &bucket[(unsigned)__builtin_ctz(matches)];
    const uint64_t value = atomic_load(slot);
    /* The slot may have changed since, to another key's, which the comparison finds, or to 0. */
    const uint64_t place = value & PLACE_MASK;
    if (UNLIKELY(place == 0 || slot_is_ghost(value)))
        return (matches & (matches - 1)) || bucket_has_overflowed(bucket)
                   ? look_further(cache, key, key_size, ref, hash)
                   : miss(cache, ref);
    const uintptr_t word = atomic_load(directory_word(&cache->directory, place_number(place)));
    struct entry *const entry = word_entry(word, place);
    const char *const stored = (const char *)(entry + 1);
    if (UNLIKELY(word & (WORD_CLOSED | WORD_UNTOUCHED)) ||
        UNLIKELY(entry->value_size >= ENTRY_OBJECT))
        return look_further(cache, key, key_size, ref, hash);
    if (UNLIKELY(entry->key_size != key_size)) {
        const char *const after_deadline = stored + sizeof(uint64_t);
        if (entry->key_size != key_size + ENTRY_EXPIRES ||
            !same_bytes(after_deadline, key, key_size))
            return look_further(cache, key, key_size, ref, hash);
        hold(cache, (struct lookup){slot, value, entry},
             value_after(entry, after_deadline, key_size), ref);
        return hit_unless_expired(cache, ref, word_at(stored));
    }
    if (UNLIKELY(!same_bytes(stored, key, key_size)))
        return look_further(cache, key, key_size, ref, hash);
    hold(cache, (struct lookup){slot, value, entry}, value_after(entry, stored, key_size), ref);
    get_count(cache, true);
    return true;
}

NEVER_INLINE static bool get_by_any_key(purgeable_cache *cache, const void *key, size_t key_size,
                                        purgeable_ref *ref)
{
    if (key_size >= ENTRY_EXPIRES || !pin_find(this_reader))
        return get_thoroughly(cache, key, key_size, ref);
    return get_fast(cache, key, key_size, ref, cache_hash(cache, key, key_size));
}

__attribute__((flatten)) bool purgeable_cache_get(purgeable_cache *cache, const void *key,
                                                  size_t key_size, purgeable_ref *ref)
{
    const struct reader *const reader = this_reader;
    if (UNLIKELY(!cache) || UNLIKELY(!key) || UNLIKELY(!ref) || UNLIKELY(!reader) ||
        UNLIKELY(cache->domain.number >= reader->fast_below))
        return get_thoroughly(cache, key, key_size, ref);
    if (UNLIKELY(!is_short(key_size)) || UNLIKELY(atomic_load(&reader->cursor->word)))
        return get_by_any_key(cache, key, key_size, ref);
    return get_fast(cache, key, key_size, ref,
                    XXH3_64bits_withSeed(key, key_size, cache->stripes.seed));
}

/* More cache misses than this are not in flight at once. */
#define BATCH 16

/* The buckets are on their way. This sends for the entries that they seem to lead to. */
static void prefetch_entries(purgeable_cache *cache, const uint64_t hashes[], size_t count)
{
    struct pin *const pin = pin_find(this_reader);
    if (!pin)
        return;
    pin_look(pin, &cache->domain);
    for (size_t i = 0; i < count; i++) {
        const struct probe probe = probe_start(&cache->index, hashes[i]);
        const uint64_t value = probe.matches ? atomic_load(table_bucket(probe.table, probe.bucket) +
                                                           __builtin_ctz(probe.matches))
                                             : 0;
        if (!slot_is_live(value))
            continue;
        const uint64_t place = value & PLACE_MASK;
        const char *const entry = (const char *)word_entry(
            atomic_load(directory_word(&cache->directory, place_number(place))), place);
        __builtin_prefetch(entry);
        __builtin_prefetch(entry + 63);
    }
    pin_free(pin);
}

static ALWAYS_INLINE bool is_usual(const void *key, size_t key_size)
{
    return key && key_size < ENTRY_EXPIRES;
}

static size_t get_batch(purgeable_cache *cache, size_t count, const void *const keys[],
                        const size_t key_sizes[], purgeable_ref refs[])
{
    uint64_t hashes[BATCH];
    for (size_t i = 0; i < count; i++) {
        hashes[i] = !is_usual(keys[i], key_sizes[i]) ? 0
                    : is_short(key_sizes[i])
                        ? XXH3_64bits_withSeed(keys[i], key_sizes[i], cache->stripes.seed)
                        : cache_hash(cache, keys[i], key_sizes[i]);
        __builtin_prefetch(index_home_of(&cache->index, hashes[i]));
    }
    prefetch_entries(cache, hashes, count);
    size_t hits = 0;
    for (size_t i = 0; i < count; i++)
        hits += is_usual(keys[i], key_sizes[i]) && pin_find(this_reader)
                    ? get_fast(cache, keys[i], key_sizes[i], &refs[i], hashes[i])
                    : get_thoroughly(cache, keys[i], key_sizes[i], &refs[i]);
    return hits;
}

struct batches {
    purgeable_ref *refs;
    size_t unreturned;
};

static void release_if_unwinding(const struct batches *batches)
{
    for (size_t i = 0; i < batches->unreturned; i++)
        purgeable_cache_release(&batches->refs[i]);
}

__attribute__((flatten)) size_t purgeable_cache_get_many(purgeable_cache *cache, size_t count,
                                                         const void *const keys[],
                                                         const size_t key_sizes[],
                                                         purgeable_ref refs[])
{
    if (count == 0)
        return 0;
    if (refs)
        memset(refs, 0, count * sizeof *refs);
    if (!keys || !key_sizes) {
        log_misuse(__func__, EINVAL, "the keys or their sizes are NULL");
        return 0;
    }
    if (!get_prepare(cache, NULL, 0, refs, __func__))
        return 0;
    __attribute__((cleanup(release_if_unwinding))) struct batches batches = {refs, count};
    size_t hits = 0;
    for (size_t done = 0; done < count; done += BATCH)
        hits += get_batch(cache, min_u64(count - done, BATCH), keys + done, key_sizes + done,
                          refs + done);
    /* NOLINTNEXTLINE(clang-analyzer-deadcode.DeadStores): the cleanup reads it. */
    batches.unreturned = 0;
    return hits;
}
