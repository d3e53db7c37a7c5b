/* A ref's first opaque word is its pin. The second is its `struct foreign`, if it has one. */
#include "cache/get.h"

#include <errno.h>

#include "base/log.h"
#include "cache/evict.h"
#include "cache/foreign.h"
#include "cache/store.h"
#include "reclaim/thread.h"

/* Added to the second word if the ref has not begun access to the content. */
#define PEEKED 1

/* For a key that may be in an offered segment. */
__attribute__((noinline)) static int find_under_latch(purgeable_cache *cache, uint64_t hash,
                                                      const void *key, size_t key_size,
                                                      struct pin *pin, struct item *item)
{
    cache_lock(cache);
    const struct finding found = store_find(cache, hash, key, key_size);
    if (found.spot.entry) {
        *item = entry_item(found.spot.entry);
        count_hit(cache, found.spot.entry, found.slot, atomic_load(found.slot));
        pin_hold(pin, cache->number, segment_place(found.spot.segment, found.spot.entry));
    }
    cache_unlock(cache);
    return found.spot.entry ? 0 : ENOENT;
}

/* Leaves the FREE pin HOLDING the entry, and returns 0; or leaves it free. */
static int find(purgeable_cache *cache, uint64_t hash, const void *key, size_t key_size,
                struct pin *pin, struct item *item)
{
    pin_name(pin, hash);
    pin_look(pin);
    struct probe probe = probe_start(&cache->index, hash);
    uint64_t value;
    for (index_slot *slot; (slot = probe_next(&probe, &value));) {
        if (slot_is_ghost(value))
            continue;
        /* The directory is loaded after the slot, so that it is at least as new. */
        const uint64_t place = value & SLOT_PLACE;
        _Atomic uintptr_t *const line = &atomic_load(&cache->lines)[place_number(place)].word;
        uintptr_t word = atomic_load(line);
        const uintptr_t address = (word & ~WORD_FLAGS) + place_offset(place);
        if (__builtin_expect((word & WORD_FLAGS) != WORD_FLAGS, 0)) {
            if (word == 0)
                continue;
            if (!(word & WORD_OPEN)) {
                pin_free(pin);
                return find_under_latch(cache, hash, key, key_size, pin, item);
            }
            (void)atomic_compare_exchange_strong(line, &word, word | WORD_TOUCHED);
        }
        const struct entry *const entry = (const struct entry *)address;
        *item = entry_item(entry);
        if (__builtin_expect(item_has_key(item, key, key_size), 1)) {
            count_hit(cache, entry, slot, value);
            pin_hold(pin, cache->number, place);
            return 0;
        }
    }
    pin_free(pin);
    return ENOENT;
}

static int report_gone(purgeable_cache *cache, const struct foreign *foreign)
{
    const struct spot spot = {foreign->segment, segment_entry(foreign->segment, 0)};
    cache_lock(cache);
    evict_if_discarded(cache, spot, PURGEABLE_EVICTED_DISCARDED);
    const bool stays = spot.entry->fate == FATE_LIVE;
    cache_unlock(cache);
    return stays ? ENODATA : ENOENT;
}

/* Turns a pin on a FOREIGN entry into a ref, or frees it. EAGAIN: it left just now. */
__attribute__((noinline)) static int open_foreign(purgeable_cache *cache, struct foreign *foreign,
                                                  struct pin *pin, bool peek, purgeable_ref *ref)
{
    if (!foreign_hold(foreign)) {
        pin_free(pin);
        return EAGAIN;
    }
    if (peek || foreign_begin_access(foreign)) {
        const bool by_data = foreign->is_region && !peek;
        *ref = (purgeable_ref){by_data ? purgeable_region_data(foreign->object) : foreign->object,
                               foreign->size,
                               {pin, (char *)foreign + (peek ? PEEKED : 0)}};
        return 0;
    }
    const int error = report_gone(cache, foreign);
    foreign_drop(foreign);
    pin_free(pin);
    return error;
}

static int get(purgeable_cache *cache, struct reader *reader, uint64_t hash, const void *key,
               size_t key_size, bool peek, purgeable_ref *ref)
{
    int error;
    do {
        struct pin *const pin = pin_find(reader);
        struct item item;
        error = pin ? find(cache, hash, key, key_size, pin, &item) : ENOMEM;
        if (error)
            break;
        if (__builtin_expect(item.foreign, 0)) {
            error = open_foreign(cache, foreign_in(&item), pin, peek, ref);
        } else if (peek) {
            pin_free(pin);
            error = ENOENT;
        } else {
            *ref = (purgeable_ref){item.value, item.value_size, {pin, NULL}};
        }
    } while (error == EAGAIN);
    return error;
}

int get_uncounted(purgeable_cache *cache, struct reader *reader, uint64_t hash, const void *key,
                  size_t key_size, purgeable_ref *ref)
{
    return get(cache, reader, hash, key, key_size, false, ref);
}

struct reader *get_prepare(const purgeable_cache *cache, const void *key, size_t key_size,
                           purgeable_ref *ref, const char *call)
{
    if (!ref) {
        log_misuse(call, EINVAL, "the ref is NULL");
        return NULL;
    }
    *ref = (purgeable_ref){0};
    if (!cache_check(cache, key, key_size, call))
        return NULL;
    threads_ensure();
    struct reader *const reader = reader_for(cache->number);
    if (!reader)
        errno = ENOMEM;
    return reader;
}

bool get_thoroughly(purgeable_cache *cache, const void *key, size_t key_size, purgeable_ref *ref)
{
    struct reader *const reader = get_prepare(cache, key, key_size, ref, "purgeable_cache_get");
    if (!reader)
        return false;
    reader->quick_below = reader->score_count;
    const int error =
        key_size > PURGEABLE_CACHE_MAX_KEY
            ? ENOENT
            : get_uncounted(cache, reader, cache_hash(cache, key, key_size), key, key_size, ref);
    struct score *const score = &reader->scores[cache->number];
    score_add(error ? &score->misses : &score->hits);
    if (error)
        errno = error;
    return !error;
}

bool purgeable_cache_peek(purgeable_cache *cache, const void *key, size_t key_size,
                          purgeable_ref *ref)
{
    struct reader *const reader = get_prepare(cache, key, key_size, ref, __func__);
    if (!reader)
        return false;
    const int error =
        key_size > PURGEABLE_CACHE_MAX_KEY
            ? ENOENT
            : get(cache, reader, cache_hash(cache, key, key_size), key, key_size, true, ref);
    if (error)
        errno = error;
    return !error;
}

__attribute__((noinline)) static void release_foreign(struct pin *pin, char *word)
{
    const size_t peeked = (uintptr_t)word & PEEKED;
    struct foreign *const foreign = (struct foreign *)(void *)(word - peeked);
    const int saved = errno;
    if (!peeked)
        foreign_end_access(foreign);
    foreign_wake(foreign);
    foreign_drop(foreign);
    pin_free(pin);
    errno = saved;
}

void purgeable_cache_release(purgeable_ref *ref)
{
    if (!ref || !ref->opaque[0])
        return;
    struct pin *const pin = ref->opaque[0];
    char *const foreign = ref->opaque[1];
    *ref = (purgeable_ref){0};
    if (foreign)
        release_foreign(pin, foreign);
    else
        pin_free(pin);
}
