#include "support/model.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define HELD_REFS 16
#define REGIONS 8
#define LARGEST 40000
#define DAY (86400 * SECOND)
#define BATCH 20

struct value {
    uint64_t seed; /* 0: there is none. */
    size_t size;
    uint64_t cost;
    uint64_t days; /* That it has left; 0 for ever. */
};

struct record {
    struct value value;
    uint64_t certain_in; /* The era in which it was last known to be there. */
    const void *seen_at;
    bool has_expired; /* Its entry may still be there. */
    bool is_listed;
};

struct held {
    purgeable_ref ref;
    struct value value;
};

struct modelled_region {
    purgeable_region *region;
    uint64_t seed;
    size_t locks;
    bool gone;
};

struct model {
    purgeable_cache *cache;
    bool with_callback;
    size_t count_limit;
    uint64_t cost_limit;
    uint64_t era; /* A new one starts whenever entries may have gone unseen. */
    uint64_t serial;
    void (*suspend)(uint64_t);
    size_t hits;
    struct held held[HELD_REFS];
    struct modelled_region regions[REGIONS];
    char scratch[LARGEST];
    size_t key_count;
    struct record records[];
};

/* Keys differ in length too. */
struct model_key {
    uint64_t words[3];
    size_t size;
};

static struct model_key key_for(size_t number)
{
    return (struct model_key){{number}, 8 + number % 17};
}

static uint64_t take(uint64_t *choice, uint64_t bound)
{
    const uint64_t taken = *choice % bound;
    *choice /= bound;
    return taken;
}

static void note_eviction(purgeable_cache *cache, const void *key, size_t key_size,
                          const void *value, size_t value_size, purgeable_eviction reason,
                          void *context)
{
    struct model *const model = context;
    REQUIRE(cache == model->cache);
    if (!key || reason == PURGEABLE_EVICTED_REPLACED)
        return;
    uint64_t number;
    memcpy(&number, key, sizeof number);
    REQUIRE(number < model->key_count && key_size == key_for(number).size);
    struct value *const known = &model->records[number].value;
    if (reason == PURGEABLE_EVICTED_EXPIRED || model->records[number].has_expired) {
        REQUIRE(model->records[number].has_expired);
        model->records[number].has_expired = false;
        return;
    }
    REQUIRE(known->seed && value_size == known->size);
    /* An odd seed is a region's, and the callback is given its handle. */
    REQUIRE(known->seed % 2 || pattern_holds(value, value_size, known->seed));
    known->seed = 0;
}

struct model *model_create(size_t keys, bool with_callback)
{
    struct model *const model = calloc(1, sizeof *model + keys * sizeof(struct record));
    REQUIRE(model && (model->cache = purgeable_cache_create("model")));
    model->key_count = keys;
    model->with_callback = with_callback;
    if (with_callback)
        purgeable_cache_set_eviction_callback(model->cache, note_eviction, model);
    return model;
}

void model_use_expiry(struct model *model, void (*suspend)(uint64_t))
{
    model->suspend = suspend;
}

static void may_have_evicted(struct model *model)
{
    model->era += !model->with_callback;
}

static struct value new_value(struct model *model, uint64_t *choice, bool as_region)
{
    static const size_t bounds[] = {1, 16, 200, 200, 200, 3000, 9000, LARGEST};
    const size_t size = take(choice, bounds[take(choice, COUNT_OF(bounds))]);
    const uint64_t cost = take(choice, take(choice, 16) ? 10 : 100000);
    const uint64_t days = model->suspend ? take(choice, 4) : 0;
    return (struct value){2 * ++model->serial + as_region, size, cost, days};
}

static void note_stored(struct model *model, size_t number, struct value value, bool stored)
{
    REQUIRE(stored == (model->cost_limit == 0 || value.cost <= model->cost_limit));
    if (model->count_limit || model->cost_limit)
        may_have_evicted(model);
    model->records[number] =
        (struct record){.value = stored ? value : (struct value){0}, .certain_in = model->era};
}

static void put(struct model *model, size_t number, uint64_t choice)
{
    const struct model_key key = key_for(number);
    const bool as_region = take(&choice, 12) == 0;
    const struct value value = new_value(model, &choice, as_region);
    bool stored;
    purgeable_cache_set_ttl(model->cache, value.days * DAY);
    if (as_region) {
        purgeable_region *const region = purgeable_region_create(value.size);
        REQUIRE(region);
        pattern_fill(purgeable_region_data(region), value.size, value.seed);
        stored = purgeable_cache_put_region(model->cache, &key, key.size, region, value.cost) == 0;
        if (!stored)
            purgeable_region_destroy(region);
    } else {
        pattern_fill(model->scratch, value.size, value.seed);
        stored = purgeable_cache_put(model->cache, &key, key.size, model->scratch, value.size,
                                     value.cost) == 0;
    }
    note_stored(model, number, value, stored);
}

static void release(struct held *held)
{
    REQUIRE(!held->ref.data || pattern_holds(held->ref.data, held->ref.size, held->value.seed));
    purgeable_cache_release(&held->ref);
}

static void note_miss(struct model *model, size_t number)
{
    struct record *const record = &model->records[number];
    REQUIRE(record->value.seed == 0 || record->certain_in != model->era);
    record->value.seed = 0;
}

struct building {
    struct model *model;
    size_t number;
    struct value value;
    bool ran;
};

static bool build(purgeable_build *build, const void *key, size_t key_size, void *context)
{
    struct building *const building = context;
    REQUIRE(key && key_size == key_for(building->number).size);
    note_miss(building->model, building->number);
    void *const data = purgeable_build_reserve(build, building->value.size, building->value.cost);
    REQUIRE(data);
    purgeable_build_set_ttl(build, building->value.days * DAY);
    pattern_fill(data, building->value.size, building->value.seed);
    return building->ran = true;
}

static void get(struct model *model, size_t number, bool or_build, uint64_t choice)
{
    const struct model_key key = key_for(number);
    struct record *const record = &model->records[number];
    struct held *const held = &model->held[take(&choice, 8) ? 0 : take(&choice, HELD_REFS)];
    struct building building = {model, number, new_value(model, &choice, false), false};
    release(held);
    if (or_build) {
        REQUIRE(purgeable_cache_get_or_build(model->cache, &key, key.size, build, &building,
                                             &held->ref));
    } else if (!purgeable_cache_get(model->cache, &key, key.size, &held->ref)) {
        REQUIRE(errno == ENOENT);
        note_miss(model, number);
        return;
    }
    if (building.ran)
        note_stored(model, number, building.value,
                    !model->cost_limit || building.value.cost <= model->cost_limit);
    held->value = building.ran ? building.value : record->value;
    REQUIRE(held->value.seed && held->ref.size == held->value.size);
    REQUIRE(pattern_holds(held->ref.data, held->ref.size, held->value.seed));
    record->seen_at = held->ref.data;
    model->hits += !building.ran;
}

/* With a value it replaces, and without one it adds. */
static void update(struct model *model, size_t number, uint64_t choice)
{
    const struct model_key key = key_for(number);
    const bool keeps_deadline = take(&choice, 2);
    struct value value = new_value(model, &choice, false);
    get(model, number, false, 1);
    const struct held *const held = &model->held[0];
    const bool fits = !model->cost_limit || value.cost <= model->cost_limit;
    pattern_fill(model->scratch, value.size, value.seed);
    int result = purgeable_cache_add_for(model->cache, &key, key.size, model->scratch, value.size,
                                         value.cost, value.days * DAY);
    if (held->ref.data) {
        REQUIRE(result != 0 && errno == EEXIST);
        value.days = keeps_deadline ? held->value.days : value.days;
        result = keeps_deadline
                     ? purgeable_cache_replace(model->cache, &key, key.size, &held->ref,
                                               model->scratch, value.size, value.cost)
                     : purgeable_cache_replace_for(model->cache, &key, key.size, &held->ref,
                                                   model->scratch, value.size, value.cost,
                                                   value.days * DAY);
    }
    if (fits)
        note_stored(model, number, value, result == 0);
    else
        REQUIRE(result != 0 && errno == E2BIG);
}

static void get_many(struct model *model, size_t first)
{
    struct model_key keys[BATCH];
    const void *pointers[BATCH];
    size_t sizes[BATCH];
    purgeable_ref refs[BATCH];
    for (size_t i = 0; i < BATCH; i++) {
        keys[i] = key_for((first + i) % model->key_count);
        pointers[i] = &keys[i];
        sizes[i] = keys[i].size;
    }
    model->hits += purgeable_cache_get_many(model->cache, BATCH, pointers, sizes, refs);
    for (size_t i = 0; i < BATCH; i++) {
        struct held held = {refs[i], model->records[keys[i].words[0]].value};
        if (held.ref.data)
            REQUIRE(held.value.seed && held.ref.size == held.value.size);
        else
            note_miss(model, keys[i].words[0]);
        release(&held);
    }
}

static bool note_listed(const void *key, size_t key_size, const void *value, size_t value_size,
                        void *context)
{
    struct model *const model = context;
    uint64_t number;
    memcpy(&number, key, sizeof number);
    REQUIRE(number < model->key_count && key_size == key_for(number).size);
    struct record *const record = &model->records[number];
    REQUIRE(!record->is_listed && record->value.seed && value_size == record->value.size);
    REQUIRE(pattern_holds(value, value_size, record->value.seed));
    return record->is_listed = true;
}

/* What it leaves out must be a miss. */
static void list(struct model *model)
{
    REQUIRE(purgeable_cache_each(model->cache, note_listed, model) == 0);
    for (size_t number = 0; number < model->key_count; number++) {
        struct record *const record = &model->records[number];
        if (!record->is_listed && record->value.seed)
            get(model, number, false, 1);
        REQUIRE(record->is_listed || !record->value.seed);
        record->is_listed = false;
    }
}

static void pass_a_day(struct model *model, bool removes)
{
    model->suspend(DAY);
    for (size_t number = 0; number < model->key_count; number++) {
        struct record *const record = &model->records[number];
        if (record->value.seed && record->value.days > 0 && --record->value.days == 0)
            *record = (struct record){.has_expired = true};
    }
    if (removes)
        purgeable_cache_expire(model->cache);
}

static void remove_key(struct model *model, size_t number)
{
    const struct model_key key = key_for(number);
    const bool possible = model->records[number].value.seed != 0;
    if (purgeable_cache_remove(model->cache, &key, key.size))
        REQUIRE(possible);
    else
        note_miss(model, number);
    model->records[number].value.seed = 0;
}

static void use_region(struct modelled_region *slot, uint64_t choice)
{
    if (!slot->region) {
        const size_t size = take(&choice, LARGEST);
        *slot = (struct modelled_region){unlocked_region(size, choice), .seed = choice};
        return;
    }
    const uint64_t action = take(&choice, 16);
    if (action == 0) {
        purgeable_region_destroy(slot->region);
        slot->region = NULL;
    } else if (action == 1) {
        REQUIRE(purgeable_region_discard(slot->region) == (slot->locks == 0));
        slot->gone = slot->locks == 0;
    } else if (action == 2) {
        const bool gone = purgeable_region_is_discarded(slot->region);
        REQUIRE(gone ? slot->locks == 0 : !slot->gone);
        slot->gone = gone;
    } else if (action == 3) {
        (void)page_out(purgeable_region_data(slot->region), 1);
    } else if (action < 11 && slot->locks > 0) {
        slot->locks--;
        purgeable_region_unlock(slot->region);
    } else if (purgeable_region_lock(slot->region)) {
        REQUIRE(!slot->gone && pattern_holds(purgeable_region_data(slot->region),
                                             purgeable_region_size(slot->region), slot->seed));
        slot->locks++;
    } else {
        REQUIRE(errno == ENODATA && slot->locks == 0);
        slot->gone = true;
    }
}

static void disturb(struct model *model, size_t number, uint64_t choice)
{
    const uint64_t action = take(&choice, 32);
    if (action < 6) {
        (void)purgeable_reclaim(action ? take(&choice, 300000) : SIZE_MAX);
        may_have_evicted(model);
    } else if (action < 12) {
        (void)purgeable_offer();
    } else if (action < 24 && model->records[number].seen_at) {
        /* The address may since have passed to any entry, and the callback is told no key. */
        (void)page_out(model->records[number].seen_at, 1);
        model->era++;
    } else if (action >= 24 && action < 28) {
        model->count_limit = take(&choice, 2) ? 0 : take(&choice, model->key_count);
        purgeable_cache_set_count_limit(model->cache, model->count_limit);
        may_have_evicted(model);
    } else if (action >= 28 && action < 31) {
        model->cost_limit = take(&choice, 2) ? 0 : take(&choice, 5000 * model->key_count);
        purgeable_cache_set_cost_limit(model->cache, model->cost_limit);
        may_have_evicted(model);
    } else if (action == 31) {
        purgeable_cache_clear(model->cache);
        memset(model->records, 0, model->key_count * sizeof(struct record));
        REQUIRE(purgeable_cache_count(model->cache) == 0);
    }
}

void model_step(struct model *model, uint64_t choice)
{
    const uint64_t action = take(&choice, 128);
    const size_t number = take(&choice, model->key_count);
    if (action < 36)
        put(model, number, choice);
    else if (action < 44)
        update(model, number, choice);
    else if (action == 44)
        get_many(model, number);
    else if (action == 45 && choice % 8 == 0)
        list(model);
    else if (action == 45 && choice % 8 < 3 && model->suspend)
        pass_a_day(model, choice % 2);
    else if (action < 108)
        get(model, number, action >= 96, choice);
    else if (action < 116)
        remove_key(model, number);
    else if (action < 126)
        use_region(&model->regions[number % REGIONS], choice);
    else
        disturb(model, number, choice);
    REQUIRE(!model->count_limit || purgeable_cache_count(model->cache) <= model->count_limit);
    REQUIRE(!model->cost_limit || cache_statistic(model->cache, "cost") <= model->cost_limit);
}

size_t model_destroy(struct model *model)
{
    uint64_t entries = 0, bytes = 0, cost = 0;
    for (size_t number = 0; number < model->key_count; number++) {
        get(model, number, false, 1);
        const struct value value = model->records[number].value;
        entries += value.seed != 0;
        bytes += value.seed ? key_for(number).size + value.size : 0;
        cost += value.seed ? value.cost : 0;
    }
    purgeable_cache_expire(model->cache);
    REQUIRE(purgeable_cache_count(model->cache) == entries);
    REQUIRE(cache_statistic(model->cache, "bytes") == bytes);
    REQUIRE(cache_statistic(model->cache, "cost") == cost);

    purgeable_cache_destroy(model->cache);
    for (size_t i = 0; i < HELD_REFS; i++)
        release(&model->held[i]);
    for (size_t i = 0; i < REGIONS; i++)
        purgeable_region_destroy(model->regions[i].region);
    REQUIRE(statistic("regions") + statistic("locked_bytes") + statistic("unlocked_bytes") +
                statistic("offered_bytes") ==
            0);
    const size_t hits = model->hits;
    free(model);
    return hits;
}
