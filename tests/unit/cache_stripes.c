/* Several writers. Most tests play each writer in turn, so that they do not depend on a race. */
#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>

#include "cache/cache.h"
#include "cache/index/chain.h"
#include "cache/put.h"
#include "cache/source.h"
#include "cache/stripes/writer.h"
#include "reclaim/stamp.h"
#include "unit/cache_helpers.h"

SUITE(cache_stripes);

#define ENTRIES UINT64_C(20000)
#define SIZE 16

/* A full cache, with all its entries in the first of two stripes. */
static purgeable_cache *striped_cache(void)
{
    purgeable_cache *const cache = purgeable_cache_create("striped");
    put_range(cache, 0, ENTRIES, SIZE);
    add_stripe(cache);
    return cache;
}

static size_t entries_in(const purgeable_cache *cache, unsigned stripe)
{
    const size_t *const lengths = cache->stripes.all[stripe]->storage.lengths;
    return lengths[PROBATION] + lengths[MAIN];
}

Test(cache_stripes, put_does_not_wait_for_a_writer_in_another_stripe, .init = leave_alone)
{
    purgeable_cache *const cache = striped_cache();
    latch_lock(&cache->stripes.first.storage.latch);
    preferred_stripe = 0;
    put_range(cache, ENTRIES, ENTRIES + 1000, SIZE);
    cr_assert_eq(count_present(cache, 0, ENTRIES + 1000, 1, SIZE), ENTRIES + 1000);
    cr_assert_eq(purgeable_cache_count(cache), ENTRIES + 1000);
    latch_unlock(&cache->stripes.first.storage.latch);
}

Test(cache_stripes, oldest_entries_go_first_whichever_stripe_has_them, .init = leave_alone)
{
    purgeable_cache *const cache = striped_cache();
    purgeable_cache_set_count_limit(cache, ENTRIES);
    for (uint64_t key = ENTRIES; key < ENTRIES * 3 / 2; key++) {
        put_pattern(cache, key, SIZE, key, 1);
        REQUIRE(purgeable_cache_count(cache) == ENTRIES);
    }
    cr_assert_geq(entries_in(cache, 1), ENTRIES / 2);
    cr_assert_gt(count_present(cache, ENTRIES, ENTRIES * 3 / 2, 1, SIZE), ENTRIES / 2 * 9 / 10);
}

Test(cache_stripes, room_that_an_idle_stripe_has_leased_is_used_before_evicting,
     .init = leave_alone)
{
    purgeable_cache *const cache = striped_cache();
    purgeable_cache_set_count_limit(cache, 3 * ENTRIES);
    purgeable_cache_set_cost_limit(cache, 3 * ENTRIES);
    put_range(cache, ENTRIES, ENTRIES + 1, SIZE);
    preferred_stripe = 0;
    put_range(cache, ENTRIES + 1, 3 * ENTRIES, SIZE);
    cr_assert_eq(purgeable_cache_count(cache), 3 * ENTRIES);

    preferred_stripe = 1;
    cr_assert(remove_key(cache, 0));
    preferred_stripe = 0;
    put_range(cache, 0, 1, SIZE);
    cr_assert_eq(purgeable_cache_count(cache), 3 * ENTRIES);
}

/* The cost that the limit has granted, and that no entry has. */
static uint64_t unused_cost(const purgeable_cache *cache)
{
    return atomic_load(&cache->stripes.quotas[QUOTA_COST].granted) - cache_statistic(cache, "cost");
}

Test(cache_stripes, cost_that_puts_leave_over_does_not_pile_up_in_their_stripes,
     .init = leave_alone)
{
    const uint64_t limit = 20 * ENTRIES, tolerated = limit / 4096, saving = 1000;
    purgeable_cache *const cache = striped_cache();
    put_pattern(cache, ENTRIES, SIZE, 1, limit - ENTRIES);
    purgeable_cache_set_cost_limit(cache, limit);
    for (uint64_t saved = 1; saved <= saving; saved++) {
        preferred_stripe = saved % 2;
        put_pattern(cache, ENTRIES, SIZE, 1, limit - ENTRIES - saved);
        cr_assert_leq(unused_cost(cache), tolerated);
    }
    put_pattern(cache, ENTRIES + 1, SIZE, 1, saving - tolerated);
    cr_assert_eq(purgeable_cache_count(cache), ENTRIES + 2);
}

Test(cache_stripes, writer_that_has_made_room_comes_back_to_it_after_a_pause, .init = leave_alone)
{
    purgeable_cache *const cache = striped_cache();
    for (size_t name = 0; name < QUOTA_NAMES; name++) {
        struct writer writer = {.stripes = &cache->stripes};
        struct quota *const quota = &cache->stripes.quotas[name];
        stripes_recall(&cache->stripes);
        preferred_stripe = 1;
        writer_begin(&writer);
        REQUIRE(quota_cover(quota, &writer.own->leases[name], 1));
        atomic_store(&quota->is_tight, true);
        preferred_stripe = 0;
        while (!writer_rest(&writer)) {
        }
        cr_assert_eq(writer.own, cache->stripes.all[1]);
        writer_end(&writer);
    }
}

Test(cache_stripes, total_cost_overflows_only_at_its_true_end, .init = leave_alone)
{
    purgeable_cache *const cache = striped_cache();
    put_pattern(cache, ENTRIES, SIZE, 1, UINT64_MAX - ENTRIES);
    cr_assert_eq(cache_statistic(cache, "cost"), UINT64_MAX);
    assert_fails(purgeable_cache_put(cache, "k", 1, "v", 1, 1), EOVERFLOW);
}

/*
 * A put reads its item between failing to get room and looking at the limit again. The item has a
 * page of its own, so that a fault can lift the limit just then, and stop the put at its next
 * merge.
 */
static struct {
    purgeable_cache *cache;
    struct item *item;
    atomic_uint lifts;
    atomic_bool has_returned;
} trap;

static void lift_limit(int signal)
{
    (void)signal;
    REQUIRE(mprotect(trap.item, sizeof *trap.item, PROT_READ) == 0);
    atomic_store(&trap.cache->stripes.quotas[QUOTA_COST].limit, 0);
    latch_lock(&trap.cache->stripes.merging);
    atomic_fetch_add(&trap.lifts, 1);
}

static void *put_trapped_item(void *result)
{
    *(int *)result =
        put_item(trap.cache, trap.item, (struct condition){IF_ANYTHING, NULL}) == 0 ? 0 : errno;
    atomic_store(&trap.has_returned, true);
    return NULL;
}

Test(cache_stripes, put_that_waits_for_room_does_not_overflow_when_the_limit_is_lifted,
     .init = leave_alone)
{
    skip_if_sanitized();
    const uint64_t limit = 1000;
    trap.cache = purgeable_cache_create("lifted");
    trap.item = (struct item *)(void *)map_touched(sizeof *trap.item);
    *trap.item = (struct item){"k", 1, "v", 1, 1, false, 0};
    struct stripes *const stripes = &trap.cache->stripes;
    purgeable_cache_set_count_limit(trap.cache, 1);
    purgeable_cache_set_cost_limit(trap.cache, limit);
    /* As if another put had set all the room aside. This one then recalls the leases in vain. */
    atomic_store(&stripes->quotas[QUOTA_COST].granted, limit);
    atomic_store(&stripes->quotas[QUOTA_COUNT].is_tight, false);
    pthread_t thread;
    int error;
    REQUIRE(sigaction(SIGSEGV, &(struct sigaction){.sa_handler = lift_limit}, NULL) == 0);
    REQUIRE(pthread_create(&thread, NULL, put_trapped_item, &error) == 0);
    REQUIRE(EVENTUALLY(atomic_load(&stripes->quotas[QUOTA_COUNT].is_tight)));

    for (unsigned round = 0; round < 2; round++) {
        atomic_store(&stripes->quotas[QUOTA_COST].limit, limit);
        REQUIRE(mprotect(trap.item, sizeof *trap.item, PROT_NONE) == 0);
        if (round > 0)
            latch_unlock(&stripes->merging);
        REQUIRE(EVENTUALLY(trap.has_returned ||
                           (trap.lifts > round && latch_has_sleepers(&stripes->merging))));
        cr_assert_not(trap.has_returned);
    }
    latch_unlock(&stripes->merging);
    REQUIRE(pthread_join(thread, NULL) == 0);
    cr_assert_eq(error, 0);
    cr_assert_eq(purgeable_cache_count(trap.cache), 1);
}

static void count_call(purgeable_cache *cache, const void *key, size_t key_size, const void *value,
                       size_t value_size, purgeable_eviction reason, void *calls)
{
    uint64_t number;
    REQUIRE(cache && key_size == sizeof number);
    memcpy(&number, key, sizeof number);
    REQUIRE(pattern_holds(value, value_size, number));
    atomic_fetch_add(&((atomic_size_t *)calls)[reason], 1);
}

Test(cache_stripes, entries_are_replaced_removed_and_cleared_across_stripes, .init = leave_alone)
{
    atomic_size_t calls[REASON_COUNT] = {0};
    purgeable_cache *const cache = striped_cache();
    purgeable_cache_set_eviction_callback(cache, count_call, calls);
    for (uint64_t key = 0; key < ENTRIES; key += 2)
        put_pattern(cache, key, 2 * SIZE, key, 1);
    cr_assert_eq(calls[PURGEABLE_EVICTED_REPLACED], ENTRIES / 2);
    cr_assert_eq(entries_in(cache, 1), ENTRIES / 2);
    cr_assert_eq(count_present(cache, 0, ENTRIES, 2, 2 * SIZE), ENTRIES / 2);
    cr_assert(remove_key(cache, 0) && remove_key(cache, 1));
    cr_assert_eq(cache_statistic(cache, "bytes"), (ENTRIES / 2 - 1) * (3 * SIZE + 16));
    purgeable_cache_clear(cache);
    cr_assert_eq(calls[PURGEABLE_EVICTED_CLEARED], ENTRIES - 2);
    cr_assert_eq(purgeable_cache_count(cache) + cache_statistic(cache, "memory_bytes"), 0);
}

Test(cache_stripes, small_limit_is_met_exactly_after_there_have_been_several, .init = leave_alone)
{
    purgeable_cache *const cache = striped_cache();
    put_range(cache, ENTRIES, 2 * ENTRIES, SIZE);
    purgeable_cache_set_count_limit(cache, 30);
    for (uint64_t key = 2 * ENTRIES; key < 3 * ENTRIES; key++) {
        REQUIRE(purgeable_cache_count(cache) == 30);
        put_pattern(cache, key, SIZE, key, 1);
    }
    cr_assert_eq(count_present(cache, 0, 3 * ENTRIES, 1, SIZE), 30);
    cr_assert_eq(entries_in(cache, 1), 0);
}

struct race {
    purgeable_cache *cache;
    atomic_size_t puts;
    atomic_size_t calls[REASON_COUNT];
};

static void write_at_random(size_t index, void *context)
{
    struct race *const race = context;
    uint64_t random = index;
    for (int step = 0; step < 60000; step++) {
        const uint64_t key = random_below(&random, 3 * ENTRIES), action = random_below(&random, 10);
        preferred_stripe = (uint8_t)(step / 1000 + index);
        if (action < 7) {
            put_pattern(race->cache, key, SIZE, key, 1 + key % 5);
            atomic_fetch_add(&race->puts, 1);
            REQUIRE(purgeable_cache_count(race->cache) <= ENTRIES);
        } else if (action == 7) {
            (void)remove_key(race->cache, key);
        } else {
            (void)has_pattern(race->cache, key, SIZE, key);
        }
        if (index == 0 && step == 20000)
            purgeable_cache_clear(race->cache);
        if (index == 1 && step % 5000 == 0)
            (void)(step % 2000 ? purgeable_reclaim(64 * KIB) : purgeable_offer());
    }
}

Test(cache_stripes, racing_writers_lose_no_entry_and_keep_exact_books, .init = leave_alone)
{
    struct race race = {.cache = striped_cache(), .puts = ENTRIES};
    purgeable_cache_set_eviction_callback(race.cache, count_call, race.calls);
    purgeable_cache_set_count_limit(race.cache, ENTRIES);
    purgeable_cache_set_cost_limit(race.cache, 2 * ENTRIES);
    run_threads(4, write_at_random, &race);
    (void)purgeable_reclaim(1);

    const size_t count = purgeable_cache_count(race.cache);
    size_t departed = 0, removed = 0, cost = 0;
    for (size_t reason = 0; reason < REASON_COUNT; reason++)
        departed += race.calls[reason];
    cr_assert_eq(departed + count, race.puts);
    cr_assert_leq(cache_statistic(race.cache, "cost"), 2 * ENTRIES);
    for (uint64_t key = 0; key < 3 * ENTRIES; key++) {
        const bool was_there = remove_key(race.cache, key);
        removed += was_there;
        cost += was_there ? 1 + key % 5 : 0;
    }
    cr_assert_leq(cost, 2 * ENTRIES);
    cr_assert_eq(removed, count, "no key has two entries");
    cr_assert_eq(cache_statistic(race.cache, "cost") + cache_statistic(race.cache, "bytes"), 0);
}

static void put_same_keys(size_t index, void *cache)
{
    static atomic_size_t arrivals;
    for (uint64_t key = ENTRIES; key < 3 * ENTRIES; key++) {
        /* The threads keep in step if both have a processor. */
        const size_t turn = atomic_fetch_add(&arrivals, 1) | 1;
        for (int spin = 0; spin < 2000 && atomic_load(&arrivals) <= turn; spin++) {
        }
        preferred_stripe = (uint8_t)index;
        put_pattern(cache, key, SIZE, key, 1);
    }
}

Test(cache_stripes, key_that_two_stripes_put_at_once_has_one_entry, .init = leave_alone)
{
    purgeable_cache *const cache = striped_cache();
    run_threads(2, put_same_keys, cache);
    cr_assert_eq(purgeable_cache_count(cache), 3 * ENTRIES);
}

/* A put on a thread of its own. */
struct put {
    purgeable_cache *cache;
    uint8_t stripe;
    uint64_t key, cost;
    pthread_t thread;
    int error;
};

static void *run_put(void *context)
{
    struct put *const put = context;
    preferred_stripe = put->stripe;
    if (purgeable_cache_put(put->cache, &put->key, sizeof put->key, "v", 1, put->cost) != 0)
        put->error = errno;
    return NULL;
}

static void start_put(struct put *put)
{
    REQUIRE(pthread_create(&put->thread, NULL, run_put, put) == 0);
}

static int finish_put(struct put *put)
{
    REQUIRE(pthread_join(put->thread, NULL) == 0);
    return put->error;
}

Test(cache_stripes, put_that_finds_a_rival_in_its_slot_replaces_it, .init = leave_alone)
{
    const uint64_t key = 2 * ENTRIES;
    purgeable_cache *const cache = striped_cache();
    const _Atomic uint64_t *const granted = &cache->stripes.quotas[QUOTA_COUNT].granted;
    /* Both stripes get a tail with room, so that neither put pauses and looks again. */
    for (preferred_stripe = 0; preferred_stripe < 2; preferred_stripe++)
        put_pattern(cache, ENTRIES + preferred_stripe, SIZE, 1, 1);
    stripes_recall(&cache->stripes);

    struct chain chain;
    struct put puts[] = {{cache, 0, key, .cost = 1}, {cache, 1, key, .cost = 1}};
    REQUIRE(chain_lock(&chain, &cache->index, cache_hash(cache, &key, sizeof key)));
    /* A put takes a lease once it has found that the key has no entry. */
    for (size_t i = 0; i < COUNT_OF(puts); i++) {
        const uint64_t before = atomic_load(granted);
        start_put(&puts[i]);
        REQUIRE(EVENTUALLY(atomic_load(granted) != before));
    }
    chain_unlock(&chain);
    cr_assert(finish_put(&puts[0]) == 0 && finish_put(&puts[1]) == 0);
    cr_assert_eq(purgeable_cache_count(cache), ENTRIES + 3);
    cr_assert(remove_key(cache, key));
    cr_assert_not(remove_key(cache, key));
}

#define FEW 1000

/* The put empties the second stripe of a full cache, and waits for the first. That stays locked. */
static void stall_costly_put(struct put *put)
{
    purgeable_cache *const cache = striped_cache();
    put_range(cache, ENTRIES, ENTRIES + FEW, SIZE);
    purgeable_cache_set_cost_limit(cache, ENTRIES + FEW);
    *put = (struct put){cache, 1, 2 * ENTRIES, .cost = ENTRIES + FEW};
    latch_lock(&cache->stripes.first.storage.latch);
    start_put(put);
    REQUIRE(EVENTUALLY(latch_has_sleepers(&cache->stripes.first.storage.latch)));
    REQUIRE(purgeable_cache_count(cache) == ENTRIES);
}

Test(cache_stripes, room_that_a_costly_put_has_made_is_not_to_be_had_while_it_pauses,
     .init = leave_alone)
{
    struct put put;
    stall_costly_put(&put);
    struct stripes *const stripes = &put.cache->stripes;
    struct stripe *const second = stripes->all[1];
    latch_lock(&second->storage.latch);
    cr_assert_not(quota_cover(&stripes->quotas[QUOTA_COST], &second->leases[QUOTA_COST], 1));
    latch_unlock(&second->storage.latch);
    latch_unlock(&stripes->first.storage.latch);
    cr_assert_eq(finish_put(&put), 0);
    cr_assert_eq(purgeable_cache_count(put.cache), 1);
}

Test(cache_stripes, costly_put_that_fails_gives_back_the_room_that_it_has_made, .init = leave_alone)
{
    struct put put;
    stall_costly_put(&put);
    atomic_store(&put.cache->stripes.quotas[QUOTA_COST].limit, put.cost - 1);
    latch_unlock(&put.cache->stripes.first.storage.latch);
    cr_assert_eq(finish_put(&put), E2BIG);
    cr_assert_eq(unused_cost(put.cache), 0);
}

static atomic_uint costly_puts;

static void put_cheap_or_costly(size_t index, void *cache)
{
    for (uint64_t key = index << 32; atomic_load(&costly_puts) < 10; key++) {
        put_pattern(cache, key, SIZE, key, index == 0 ? ENTRIES / 2 : 1);
        if (index == 0 && remove_key(cache, key))
            put_range(cache, UINT64_C(1) << 50, (UINT64_C(1) << 50) + ENTRIES, SIZE);
        atomic_fetch_add(&costly_puts, index == 0);
    }
}

Test(cache_stripes, cheap_puts_do_not_take_the_room_that_a_costly_one_is_making,
     .init = leave_alone)
{
    purgeable_cache *const cache = striped_cache();
    purgeable_cache_set_cost_limit(cache, ENTRIES);
    run_threads(16, put_cheap_or_costly, cache);
    cr_assert_leq(cache_statistic(cache, "cost"), ENTRIES);
}

Test(cache_stripes, one_that_the_cache_has_shrunk_away_from_is_emptied, .init = leave_alone)
{
    purgeable_cache *const cache = striped_cache();
    put_range(cache, ENTRIES, 2 * ENTRIES, SIZE);
    for (uint64_t key = 0; key < 2 * ENTRIES; key++)
        REQUIRE(key % 100 == 0 || remove_key(cache, key));
    (void)purgeable_offer();
    cr_assert_eq(entries_in(cache, 1), 0);
    cr_assert_eq(count_present(cache, 0, 2 * ENTRIES, 100, SIZE), 2 * ENTRIES / 100);
}

Test(cache_stripes, pressure_goes_on_to_another_if_nothing_in_its_own_can_go, .init = leave_alone)
{
    purgeable_cache *const cache = striped_cache();
    put_range(cache, ENTRIES, ENTRIES + 1, SIZE);
    purgeable_ref ref = hold(cache, ENTRIES);
    /* As if callbacks were running, so that no segment can be stolen. */
    struct storage *const first = &cache->stripes.first.storage;
    for (struct segment *segment = queues_oldest(first, PROBATION); segment;
         segment = TAILQ_NEXT(segment, link))
        storage_begin_visit(first, segment);
    const struct policy *const policy = &cache->stripes.all[1]->policy;
    const uint32_t clock = policy->clock;
    cr_assert_geq(purgeable_reclaim(256 * KIB), 256 * KIB);
    cr_assert_lt(policy->clock - clock, ENTRIES, "the held entry went round and round");
    purgeable_cache_release(&ref);
}

Test(cache_stripes, survey_counts_one_whose_writer_is_stuck, .init = leave_alone)
{
    purgeable_cache *const cache = striped_cache();
    put_range(cache, ENTRIES, ENTRIES + 1, SIZE);
    static struct tally unhindered, hindered;
    tally_start(&unhindered, stamp_advance(), AIM_MEMORY);
    cache_source.survey(&unhindered);
    cr_assert_geq(unhindered.total, ENTRIES * SIZE);

    tally_start(&hindered, unhindered.now, AIM_MEMORY);
    latch_lock(&cache->stripes.first.storage.latch);
    cr_assert_eq(stripes_stuck(&cache->stripes), 1);
    cache_source.survey(&hindered);
    latch_unlock(&cache->stripes.first.storage.latch);
    cr_assert_geq(hindered.total, unhindered.total);
    cr_assert_leq(hindered.total, unhindered.total + 2 * SMALL_SEGMENT_BYTES);
    cr_assert_eq(hindered.lowest, hindered.highest, "it is valued as the one segment in sight");
}

/* A survey guesses at a stripe whose writer is stuck, so its cutoff can be far too high. */
Test(cache_stripes, no_more_goes_than_is_wanted_if_the_survey_was_wrong, .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("surveyed");
    put_range(cache, 0, ENTRIES, 1000);
    struct cutoff cutoff = {
        .now = stamp_advance(), .low = tally_rank(1e9), .high = tally_rank(1e9), .enough = MIB};
    cr_assert_geq(cache_source.release(&cutoff), MIB);
    cr_assert_gt(purgeable_cache_count(cache), ENTRIES * 9 / 10);
}
