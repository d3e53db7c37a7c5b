/* The public ways to store a copy of some bytes. */
#include "cache/get.h"
#include "cache/put.h"

static const struct condition anything = {IF_ANYTHING, NULL}, nothing = {IF_NOTHING, NULL};

/* `nanoseconds` is NULL if the call has no lifetime of its own. */
static inline int store(purgeable_cache *cache, struct item *item, struct condition condition,
                        const uint64_t *nanoseconds, const char *call)
{
    if (!cache_check(cache, item->key, item->key_size, call))
        return -1;
    if (!item->value && item->value_size > 0) {
        log_misuse(call, EINVAL, "the value is NULL, and its size is not 0");
        return condition.kind == IF_ANYTHING ? put_fail(cache, item->key, item->key_size, EINVAL)
                                             : -1;
    }
    item->deadline = nanoseconds          ? deadline_in(*nanoseconds)
                     : condition.expected ? entry_item(condition.expected).deadline
                                          : put_usual_deadline(cache);
    return put_item(cache, item, condition);
}

static int replace(purgeable_cache *cache, struct item *item, const purgeable_ref *expected,
                   const uint64_t *nanoseconds, const char *call)
{
    if (!cache_check(cache, item->key, item->key_size, call))
        return -1;
    const struct entry *const entry = get_entry_of(cache, expected);
    if (entry)
        return store(cache, item, (struct condition){IF_UNCHANGED, entry}, nanoseconds, call);
    log_misuse(call, EINVAL, "the ref holds no value of this cache");
    return -1;
}

#define ITEM (&(struct item){key, key_size, value, value_size, cost, false, 0})

int purgeable_cache_put(purgeable_cache *cache, const void *key, size_t key_size, const void *value,
                        size_t value_size, uint64_t cost)
{
    return store(cache, ITEM, anything, NULL, __func__);
}

int purgeable_cache_put_for(purgeable_cache *cache, const void *key, size_t key_size,
                            const void *value, size_t value_size, uint64_t cost,
                            uint64_t nanoseconds)
{
    return store(cache, ITEM, anything, &nanoseconds, __func__);
}

int purgeable_cache_add(purgeable_cache *cache, const void *key, size_t key_size, const void *value,
                        size_t value_size, uint64_t cost)
{
    return store(cache, ITEM, nothing, NULL, __func__);
}

int purgeable_cache_add_for(purgeable_cache *cache, const void *key, size_t key_size,
                            const void *value, size_t value_size, uint64_t cost,
                            uint64_t nanoseconds)
{
    return store(cache, ITEM, nothing, &nanoseconds, __func__);
}

int purgeable_cache_replace(purgeable_cache *cache, const void *key, size_t key_size,
                            const purgeable_ref *expected, const void *value, size_t value_size,
                            uint64_t cost)
{
    return replace(cache, ITEM, expected, NULL, __func__);
}

int purgeable_cache_replace_for(purgeable_cache *cache, const void *key, size_t key_size,
                                const purgeable_ref *expected, const void *value, size_t value_size,
                                uint64_t cost, uint64_t nanoseconds)
{
    return replace(cache, ITEM, expected, &nanoseconds, __func__);
}
