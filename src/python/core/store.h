/* A cache with Python's keys and values. mapping.c gives it its methods, and memo.c uses it too. */
#ifndef PYTHON_CORE_STORE_H
#define PYTHON_CORE_STORE_H

#include "keys.h"
#include "values.h"

/* In place of a lifetime: the store's own, or for a replacement the time that is left. */
#define USUAL_TTL UINT64_MAX

struct store {
    PyObject ob_base;
    purgeable_cache *cache; /* NULL until the first put, so that an unused one starts no thread. */
    struct key_rules rules;
    struct tokens tokens;
    struct hooks hooks; /* NULL until it is initialised. Nothing changes them after that. */
    unsigned long long hits, misses;

    PyObject *flights; /* A dict, by key, of memo.c's calls that are under way. */
    size_t maxsize;
    uint64_t ttl;
    char name[PURGEABLE_CACHE_MAX_NAME + 1];
};

struct put_terms {
    uint64_t ttl;
    uint64_t nanoseconds; /* That the value took to make, or 0. */
    bool only_if_absent;
    const purgeable_ref *only_if_still;
    bool keeps_gil; /* The key has tokens that nothing else would keep from a sweep. */
};

int store_init(PyObject *self, PyObject *arguments, PyObject *keywords);
int store_traverse(PyObject *self, visitproc visit, void *arg);
void store_destroy(PyObject *self);

/* Raises if __init__ has not run. */
int store_check(const struct store *store);

static inline void store_begin_key(struct store *store, struct key *key, bool may_add)
{
    key_begin(key, store->rules, &store->tokens, store->hooks.canonical, may_add);
}

static inline bool store_find(const struct store *store, const struct key *key, purgeable_ref *ref)
{
    return store->cache && !key->is_absent &&
           purgeable_cache_get(store->cache, key->bytes.data, key->bytes.size, ref);
}

/* As value_unpack. A value that does not load is removed, so that it fails only once. */
static inline PyObject *store_unpack(const struct store *store, const struct key *key,
                                     purgeable_ref *ref)
{
    PyObject *const value = value_unpack(ref, &store->hooks);
    if (!value)
        (void)purgeable_cache_remove(store->cache, key->bytes.data, key->bytes.size);
    return value;
}

/* Returns 1, or 0 if a condition was not met. It may let go of the GIL for a large value. */
int store_put(struct store *store, const char *key, size_t key_size, const struct packed *value,
              struct put_terms terms);

/* After a put: collects tokens, if that is due. It may run any Python code. */
int store_tidy(struct store *store);

int store_clear(struct store *store);

#endif
