#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "soak/soak.h"

#define CACHES 3
#define KEYS 20000
#define SHARED_REGIONS 256
#define OWN_REGIONS 8
#define PASSED_REFS 64
#define LARGEST (64 * KIB)

/* A value says which key and version it is, and the rest follows from those. */
struct label {
    uint64_t key;
    uint64_t version;
};

/* Each key has one writer. A get must return a version between these two. */
struct versions {
    _Atomic uint64_t begun;
    _Atomic uint64_t finished;
};

struct own_region {
    void *data;
    size_t size;
    uint64_t seed;
};

static purgeable_cache *caches[CACHES];
static struct versions versions[CACHES][KEYS];
static purgeable_object_type *object_type;
static purgeable_region *shared[SHARED_REGIONS];
static struct own_region own[WORKERS][OWN_REGIONS];
static purgeable_ref *_Atomic passed[PASSED_REFS];
static const void *_Atomic recent[64];
static _Atomic uint64_t checked;

static void check_pattern(const void *data, size_t size, uint64_t seed)
{
    REQUIRE(pattern_holds(data, size, seed));
    /* Relaxed, here and for `recent`: the test must not order what the library fails to. */
    atomic_fetch_add_explicit(&checked, size, memory_order_relaxed);
    atomic_store_explicit(&recent[seed % COUNT_OF(recent)], data, memory_order_relaxed);
}

static uint64_t seed_of(struct label label)
{
    return label.key << 40 ^ label.version;
}

static size_t size_of(struct label label)
{
    uint64_t state = seed_of(label);
    const uint64_t bound = random_below(&state, 50) ? 600 : LARGEST - sizeof label;
    return sizeof label + random_below(&state, bound);
}

static void write_value(void *data, struct label label)
{
    memcpy(data, &label, sizeof label);
    pattern_fill((char *)data + sizeof label, size_of(label) - sizeof label, seed_of(label));
}

static struct label check_value(const void *data, size_t size)
{
    struct label label;
    memcpy(&label, data, sizeof label);
    REQUIRE(size == size_of(label));
    check_pattern((const char *)data + sizeof label, size - sizeof label, seed_of(label));
    return label;
}

static void check_eviction(purgeable_cache *cache, const void *key, size_t key_size,
                           const void *value, size_t value_size, purgeable_eviction reason,
                           void *context)
{
    (void)context;
    REQUIRE(key || reason == PURGEABLE_EVICTED_DISCARDED);
    if (!key)
        return;
    const struct label label = check_value(value, value_size);
    REQUIRE(key_size == sizeof label.key && memcmp(key, &label.key, key_size) == 0);
    purgeable_ref ref;
    if (purgeable_cache_get(cache, key, key_size, &ref))
        purgeable_cache_release(&ref);
}

void workers_set_up(void)
{
    for (size_t i = 0; i < CACHES; i++)
        REQUIRE((caches[i] = purgeable_cache_create("soak")));
    purgeable_cache_set_eviction_callback(caches[0], check_eviction, NULL);
    REQUIRE((object_type = purgeable_object_type_create(free)));
    for (size_t i = 0; i < SHARED_REGIONS; i++) {
        shared[i] = unlocked_region(1 + i * i * 2, i);
        purgeable_region_set_rebuild(shared[i], pattern_rebuild, (void *)i);
    }
}

static uint64_t skewed_key(uint64_t *random)
{
    return random_below(random, 1 + random_below(random, 1 + random_below(random, KEYS)));
}

/* Some refs are released much later, by whichever thread comes by. */
static void pass_on(size_t place, purgeable_ref *ref)
{
    purgeable_ref *const old = atomic_exchange(&passed[place], ref);
    if (old) {
        (void)check_value(old->data, old->size);
        purgeable_cache_release(old);
        free(old);
    }
}

static void read_key(uint64_t *random)
{
    const size_t cache = random_below(random, CACHES);
    const uint64_t key = skewed_key(random);
    const uint64_t oldest = atomic_load(&versions[cache][key].finished);
    purgeable_ref ref;
    if (!purgeable_cache_get(caches[cache], &key, sizeof key, &ref)) {
        REQUIRE(errno == ENOENT);
        return;
    }
    const struct label label = check_value(ref.data, ref.size);
    REQUIRE(label.key == key && label.version >= oldest &&
            label.version <= atomic_load(&versions[cache][key].begun));
    purgeable_ref *const copy = random_below(random, 200) ? NULL : malloc(sizeof ref);
    if (copy) {
        *copy = ref;
        pass_on(random_below(random, PASSED_REFS), copy);
    } else {
        purgeable_cache_release(&ref);
    }
}

/* Nobody else writes the key, so it can only have been evicted meanwhile. */
static bool update(purgeable_cache *cache, uint64_t key, const void *value, size_t size)
{
    purgeable_ref ref;
    const bool found = purgeable_cache_get(cache, &key, 8, &ref);
    const int result = found ? purgeable_cache_replace(cache, &key, 8, &ref, value, size, size)
                             : purgeable_cache_add(cache, &key, 8, value, size, size);
    REQUIRE(result == 0 || errno == (found ? ENOENT : EEXIST));
    purgeable_cache_release(&ref);
    return result == 0;
}

static void store(purgeable_cache *cache, struct label label, uint64_t kind)
{
    const size_t size = size_of(label);
    if (kind == 0) {
        purgeable_region *const region = purgeable_region_create(size);
        REQUIRE(region);
        write_value(purgeable_region_data(region), label);
        REQUIRE(purgeable_cache_put_region(cache, &label.key, 8, region, size) == 0);
        return;
    }
    void *const value = malloc(size);
    REQUIRE(value);
    write_value(value, label);
    if (kind == 1) {
        REQUIRE(purgeable_cache_put_object(cache, &label.key, 8, value, size, object_type, 1) == 0);
        return;
    }
    if (kind < 6)
        REQUIRE(purgeable_cache_put_for(cache, &label.key, 8, value, size, size,
                                        MILLISECOND << 2 * kind) == 0);
    else if (kind > 8 || !update(cache, label.key, value, size))
        REQUIRE(purgeable_cache_put(cache, &label.key, 8, value, size, size) == 0);
    free(value);
}

static void write_key(size_t worker, uint64_t *random)
{
    const size_t cache = random_below(random, CACHES);
    const uint64_t key = skewed_key(random) / WORKERS * WORKERS + worker;
    const struct label label = {key, atomic_fetch_add(&versions[cache][key].begun, 1) + 1};
    /* The cache with the callback holds plain values alone, so that it can check them. */
    const uint64_t kind = random_below(random, 20) + (cache == 0 ? 2 : 0);
    if (kind == 10)
        (void)purgeable_cache_remove(caches[cache], &key, sizeof key);
    else
        store(caches[cache], label, kind);
    atomic_store(&versions[cache][key].finished, label.version);
}

static bool build_value(purgeable_build *build, const void *key, size_t key_size, void *random)
{
    struct label label = {0};
    memcpy(&label.key, key, key_size);
    void *const data = purgeable_build_reserve(build, size_of(label), 1);
    REQUIRE(data);
    write_value(data, label);
    errno = EIO;
    return random_below(random, 10) != 0;
}

static void build_key(uint64_t *random)
{
    const uint64_t key = KEYS + skewed_key(random);
    purgeable_ref ref;
    if (purgeable_cache_get_or_build(random_cache(random), &key, 8, build_value, random, &ref))
        REQUIRE(check_value(ref.data, ref.size).key == key);
    else
        REQUIRE(errno == EIO);
    purgeable_cache_release(&ref);
}

static void read_keys(uint64_t *random)
{
    uint64_t keys[4];
    purgeable_ref refs[4];
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        keys[i] = skewed_key(random);
    (void)purgeable_cache_get_many(random_cache(random), COUNT_OF(keys),
                                   (const void *[]){keys, keys + 1, keys + 2, keys + 3},
                                   (size_t[]){8, 8, 8, 8}, refs);
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        REQUIRE(!refs[i].data || check_value(refs[i].data, refs[i].size).key == keys[i]);
        purgeable_cache_release(&refs[i]);
    }
}

static bool check_listed(const void *key, size_t key_size, const void *value, size_t size,
                         void *random)
{
    const struct label label = check_value(value, size);
    REQUIRE(key_size == sizeof label.key && memcmp(key, &label.key, key_size) == 0);
    return random_below(random, 1000) != 0;
}

static void read_shared_region(uint64_t *random)
{
    const size_t index = random_below(random, 1 + random_below(random, SHARED_REGIONS));
    purgeable_region *const region = shared[index];
    if (random_below(random, 50) == 0 && !purgeable_region_is_discarded(region))
        (void)purgeable_region_discard(region);
    REQUIRE(purgeable_region_lock(region));
    check_pattern(purgeable_region_data(region), purgeable_region_size(region), index);
    purgeable_region_unlock(region);
}

static void use_own_region(struct own_region *region, uint64_t *random)
{
    if (region->data && purgeable_lock(region->data)) {
        check_pattern(region->data, region->size, region->seed);
    } else {
        REQUIRE(!region->data || errno == ENODATA);
        purgeable_free(region->data);
        *region = (struct own_region){0};
    }
    if (!region->data || random_below(random, 8) == 0) {
        const size_t size = random_below(random, 2 * LARGEST);
        REQUIRE((region->data = purgeable_realloc(region->data, size)));
        check_pattern(region->data, min_u64(size, region->size), region->seed);
        *region = (struct own_region){region->data, size, random_next(random)};
        pattern_fill(region->data, size, region->seed);
    }
    purgeable_unlock(region->data);
}

void reader_step(uint64_t *random)
{
    const uint64_t action = random_below(random, 20);
    if (action == 0 && random_below(random, 500) == 0)
        REQUIRE(purgeable_cache_each(random_cache(random), check_listed, random) == 0);
    else if (action == 0)
        read_keys(random);
    else if (action < 16)
        read_key(random);
    else if (action < 19)
        build_key(random);
    else
        read_shared_region(random);
}

void worker_step(size_t worker, uint64_t *random)
{
    const uint64_t action = random_below(random, 40);
    if (action < 29)
        reader_step(random);
    else if (action < 39)
        write_key(worker, random);
    else
        use_own_region(&own[worker][random_below(random, OWN_REGIONS)], random);
}

void workers_rest(void)
{
    for (size_t place = 0; place < PASSED_REFS; place++)
        pass_on(place, NULL);
}

const void *recent_address(uint64_t *random)
{
    return atomic_load_explicit(&recent[random_below(random, COUNT_OF(recent))],
                                memory_order_relaxed);
}

purgeable_cache *random_cache(uint64_t *random)
{
    return caches[random_below(random, CACHES)];
}

uint64_t bytes_checked(void)
{
    return atomic_load(&checked);
}
