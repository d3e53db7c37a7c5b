/* Storing an entry: what put, get-or-build and the objects share. */
#ifndef CACHE_PUT_H
#define CACHE_PUT_H

#include "cache/cache.h"
#include "cache/storage/deadline.h"

/* What the key must have for a put to go ahead. If it matters, a failure changes nothing. */
struct condition {
    enum {
        IF_ANYTHING,
        IF_NOTHING,
        IF_UNCHANGED
    } kind;
    const struct entry *expected; /* The caller has a ref to it. */
};

struct insertion {
    const struct item *item;
    struct condition condition;
    uint64_t hash;
    /* Where the item already is, if anywhere: in a NEW segment of its own, or under a pin. */
    struct location written;
    const struct flight *flight; /* The one whose result it is, if other writes supersede that. */
    struct pin *pin;             /* If given, this pin is made to hold the new entry. */
    uint8_t effort;

    /* These start as zeros. */
    bool has_queue;
    bool is_promising;
    enum queue_name queue;
    int weight;
    uint32_t extra_homes;
    uint64_t set_aside; /* Cost that is out of every lease, so that no other put can spend it. */
    struct entry *stored;
};

/* 0, or E2BIG. */
int put_check_size(const struct item *item);

/*
 * Under no lock: a NEW segment that holds the item alone, or none, with the writer's `shortage`
 * set. It reclaims, with no callbacks if `quietly`. With no `item->value`, that is left to the
 * caller.
 */
struct location put_write_single(struct writer *writer, const struct item *item, bool quietly);

/*
 * Under no lock: after a `shortage`, frees memory and clears that if another try is worth making.
 * `attempt` counts from 0.
 */
bool put_relieve(struct writer *writer, const struct item *item, unsigned attempt, bool quietly);

/* Makes the item the key's value, and returns 0 or an errno. The writer holds its stripe. */
int put_commit(purgeable_cache *cache, struct writer *writer, struct insertion *insertion);

/*
 * The whole of a put, for any kind of item. The record of a region comes with a hold besides the
 * cache's, which stands for the caller's lock. Returns 0, or -1 with errno set.
 */
int put_item(purgeable_cache *cache, const struct item *item, struct condition condition);

/* The deadline that the cache's own lifetime gives. */
static inline uint64_t put_usual_deadline(const purgeable_cache *cache)
{
    return deadline_in(atomic_load(&cache->stripes.ttl));
}

/* For a put that fails: the key must not keep its old value. Sets errno, and returns -1. */
int put_fail(purgeable_cache *cache, const void *key, size_t key_size, int error);

/* The same for one that is being unwound. The callbacks run later. */
void put_abandon(purgeable_cache *cache, const void *key, size_t key_size);

#endif
