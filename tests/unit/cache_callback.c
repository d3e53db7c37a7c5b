/* The eviction callback. */
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <unistd.h>

#include "unit/cache_helpers.h"

SUITE(cache_callback);

struct tallies {
    atomic_uint by_reason[PURGEABLE_EVICTED_CLEARED + 1];
    atomic_uint without_key;
    int descriptor;
};

static void tally(purgeable_cache *cache, const void *key, size_t key_size, const void *value,
                  size_t value_size, purgeable_eviction reason, void *context)
{
    struct tallies *const tallies = context;
    REQUIRE(cache && (!tallies->descriptor || fcntl(tallies->descriptor, F_GETFD) >= 0));
    if (key) {
        uint64_t number;
        REQUIRE(key_size == sizeof number);
        __builtin_memcpy(&number, key, sizeof number);
        REQUIRE(pattern_holds(value, value_size, number));
    } else {
        REQUIRE(!value && key_size + value_size == 0 && reason == PURGEABLE_EVICTED_DISCARDED);
        atomic_fetch_add(&tallies->without_key, 1);
    }
    atomic_fetch_add(&tallies->by_reason[reason], 1);
}

static purgeable_cache *watched_cache(purgeable_eviction_callback *callback, void *context)
{
    purgeable_cache *const cache = purgeable_cache_create("watched");
    purgeable_cache_set_eviction_callback(cache, callback, context);
    return cache;
}

Test(cache_callback, is_told_of_each_entry_once_with_the_reason, .init = leave_alone)
{
    for (size_t size = 100; size <= 10000; size *= 100) {
        struct tallies tallies = {0};
        purgeable_cache *const cache = watched_cache(tally, &tallies);
        put_range(cache, 0, 1000, size);
        put_range(cache, 0, 3, size);
        cr_assert_eq(tallies.by_reason[PURGEABLE_EVICTED_REPLACED], 3);
        cr_assert(remove_key(cache, 500));
        cr_assert_eq(tallies.by_reason[PURGEABLE_EVICTED_REMOVED], 1);
        purgeable_cache_set_count_limit(cache, 900);
        cr_assert_eq(tallies.by_reason[PURGEABLE_EVICTED_COUNT_LIMIT], 99);
        purgeable_cache_set_cost_limit(cache, 800);
        cr_assert_eq(tallies.by_reason[PURGEABLE_EVICTED_COST_LIMIT], 100);
        cr_assert_gt(purgeable_offer(), 0);
        (void)purgeable_reclaim(SIZE_MAX);
        cr_assert_eq(tallies.by_reason[PURGEABLE_EVICTED_PRESSURE], 800);
        cr_assert_eq(statistic("locked_bytes"), 0);
        put_range(cache, 0, 20, size);
        purgeable_cache_clear(cache);
        cr_assert_eq(tallies.by_reason[PURGEABLE_EVICTED_CLEARED], 20);
        put_range(cache, 0, 20, size);
        purgeable_cache_destroy(cache);
        cr_assert_eq(tallies.by_reason[PURGEABLE_EVICTED_CLEARED], 20);
    }
}

Test(cache_callback, is_given_no_key_when_the_kernel_has_taken_it, .init = leave_alone)
{
    need_page_out();
    struct tallies tallies = {0};
    purgeable_cache *const cache = watched_cache(tally, &tallies);
    put_range(cache, 0, 100, 100);
    purgeable_ref ref = hold(cache, 0);
    const void *const data = ref.data;
    purgeable_cache_release(&ref);
    cr_assert_gt(purgeable_offer(), 0);
    cr_assert(force_out(data));
    cr_assert_not(has_pattern(cache, 99, 100, 99));
    cr_assert_eq(tallies.without_key, 100);
}

static void reenter(purgeable_cache *cache, const void *key, size_t key_size, const void *value,
                    size_t value_size, purgeable_eviction reason, void *context)
{
    (void)reason;
    purgeable_ref ref;
    atomic_fetch_add((atomic_uint *)context, 1);
    if (purgeable_cache_get(cache, key, key_size, &ref))
        purgeable_cache_release(&ref);
    (void)remove_key(cache, 5);
    (void)purgeable_reclaim(1);
    /* Putting it back evicts another, for ever if the cache let it. */
    REQUIRE(purgeable_cache_put(cache, key, key_size, value, value_size, 1) == 0);
}

Test(cache_callback, may_get_put_remove_and_reclaim_on_its_own_cache, .init = leave_alone)
{
    atomic_uint calls = 0;
    purgeable_cache *const cache = watched_cache(reenter, &calls);
    purgeable_cache_set_count_limit(cache, 10);
    put_range(cache, 0, 12, 100);
    cr_assert_gt(calls, 2);
    cr_assert_leq(purgeable_cache_count(cache), 10);
    cr_assert_eq(count_present(cache, 0, 12, 1, 100), purgeable_cache_count(cache));
    purgeable_cache_destroy(cache);
}

static void destroy_own(purgeable_cache *cache, const void *key, size_t key_size, const void *value,
                        size_t value_size, purgeable_eviction reason, void *context)
{
    if (key && key_size && value && value_size && reason == PURGEABLE_EVICTED_REMOVED && !context)
        purgeable_cache_destroy(cache);
}

Test(cache_callback, cannot_destroy_its_own_cache, .init = capture_log)
{
    purgeable_cache *const cache = watched_cache(destroy_own, NULL);
    put_range(cache, 0, 2, 10);
    cr_assert(remove_key(cache, 0));
    assert_logged("purgeable_cache_destroy");
    cr_assert(has_pattern(cache, 1, 10, 1));
}

Test(cache_callback, runs_with_the_programs_descriptors_when_the_thread_reclaims)
{
    skip_if_sanitized();
    static struct tallies tallies;
    tallies.descriptor = fcntl(STDERR_FILENO, F_DUPFD, 100);
    configure_number("rss_threshold", rss_bytes() + 24 * MIB);
    purgeable_cache *const cache = watched_cache(tally, &tallies);
    put_range(cache, 0, 16000, 1000);
    cr_assert_eq(purgeable_cache_count(cache), 16000);
    (void)map_touched(12 * MIB);
    cr_assert(EVENTUALLY(rss_bytes() <= statistic("rss_threshold") &&
                         tallies.by_reason[PURGEABLE_EVICTED_PRESSURE] ==
                             16000 - purgeable_cache_count(cache)));
    cr_assert_gt(purgeable_cache_count(cache), 4000);
    cr_assert_lt(purgeable_cache_count(cache), 16000);
}

static atomic_bool callback_may_return;

static void dawdle(purgeable_cache *cache, const void *key, size_t key_size, const void *value,
                   size_t value_size, purgeable_eviction reason, void *tallies)
{
    REQUIRE(EVENTUALLY(atomic_load(&callback_may_return)));
    tally(cache, key, key_size, value, value_size, reason, tallies);
}

Test(cache_callback, slow_one_does_not_cause_more_evictions)
{
    skip_if_sanitized();
    static struct tallies tallies;
    configure("interval", "5ms");
    purgeable_cache *const cache = watched_cache(dawdle, &tallies);
    put_range(cache, 0, 16000, 1000);
    configure_number("rss_threshold", rss_bytes() - MIB);
    cr_assert(EVENTUALLY(purgeable_cache_count(cache) < 16000));
    sleep_for(500 * MILLISECOND);
    cr_assert_gt(purgeable_cache_count(cache), 10000);
    atomic_store(&callback_may_return, true);
    cr_assert(EVENTUALLY(rss_bytes() <= statistic("rss_threshold")));
}

static _Thread_local bool in_unrelated_call;
static atomic_uint heard;

static void check_thread(void *unused)
{
    (void)unused;
    REQUIRE(!in_unrelated_call);
    atomic_fetch_add(&heard, 1);
}

static void check_eviction_thread(purgeable_cache *cache, const void *key, size_t key_size,
                                  const void *value, size_t value_size, purgeable_eviction reason,
                                  void *context)
{
    REQUIRE(cache && key && key_size && value && value_size &&
            reason == PURGEABLE_EVICTED_PRESSURE);
    check_thread(context);
}

Test(cache_callback, neither_it_nor_a_destructor_runs_in_an_unrelated_call)
{
    purgeable_cache *const watched = watched_cache(check_eviction_thread, NULL);
    purgeable_cache *const objects = purgeable_cache_create("objects");
    purgeable_cache *const other = purgeable_cache_create("other");
    const purgeable_object_type *const type = purgeable_object_type_create(check_thread);
    for (unsigned call = 0; call < 3; call++) {
        configure("rss_threshold", "off");
        in_unrelated_call = false;
        put_range(watched, 0, 100, 100);
        REQUIRE(purgeable_cache_put_object(objects, "k", 1, objects, 100, type, 0) == 0);
        in_unrelated_call = true;
        if (call == 0)
            (void)purgeable_reclaim(SIZE_MAX);
        else
            configure("rss_threshold", "1K");
        if (call == 1)
            purgeable_free(purgeable_malloc(MIB));
        if (call == 2)
            put_range(other, 0, 1, MIB);
        cr_assert(EVENTUALLY(heard == 101 * (call + 1)));
    }
}

static void request_all(void *unused)
{
    in_unrelated_call = true;
    (void)purgeable_reclaim(SIZE_MAX);
    REQUIRE(!unused && EVENTUALLY(heard == 100));
}

Test(cache_callback, nor_in_a_request_that_is_a_childs_first_call)
{
    skip_if_sanitized();
    put_range(watched_cache(check_eviction_thread, NULL), 0, 100, 100);
    cr_assert_eq(status_of_child(request_all, NULL), 0);
}

static pthread_mutex_t programs_lock = PTHREAD_MUTEX_INITIALIZER;

static void take_programs_lock(void *unused)
{
    pthread_mutex_lock(&programs_lock);
    check_thread(unused);
    pthread_mutex_unlock(&programs_lock);
}

Test(cache_callback, request_does_not_wait_for_ever_for_one_that_wants_the_callers_lock)
{
    purgeable_cache *const cache = purgeable_cache_create("objects");
    const purgeable_object_type *const type = purgeable_object_type_create(take_programs_lock);
    REQUIRE(purgeable_cache_put_object(cache, "k", 1, cache, 100, type, 0) == 0);
    pthread_mutex_lock(&programs_lock);
    cr_assert_gt(purgeable_reclaim(SIZE_MAX), 0);
    cr_assert_eq(heard, 0);
    pthread_mutex_unlock(&programs_lock);
    cr_assert(EVENTUALLY(heard == 1));
}

static void put_many(size_t index, void *cache)
{
    put_range(cache, index << 32, (index << 32) + 20000, 4000);
}

Test(cache_callback, blocked_one_does_not_let_other_caches_pass_the_threshold)
{
    skip_if_sanitized();
    purgeable_cache *const blocked = purgeable_cache_create("blocked");
    const purgeable_object_type *const type = purgeable_object_type_create(take_programs_lock);
    REQUIRE(purgeable_cache_put_object(blocked, "k", 1, blocked, 100, type, 0) == 0);
    /* Discarding these frees no page, which is not the callback's doing. */
    for (unsigned region = 0; region < 64; region++)
        purgeable_unlock(purgeable_malloc(MIB));
    const uint64_t threshold = rss_bytes() + 32 * MIB;
    configure_number("rss_threshold", threshold);
    pthread_mutex_lock(&programs_lock);
    reset_peak_rss();
    run_threads(4, put_many, purgeable_cache_create("busy"));
    cr_assert_eq(purgeable_cache_count(blocked), 0);
    /* The writers put 320 MB. On a busy machine they gain 4 MiB while the empty regions go. */
    cr_assert_leq(peak_rss_bytes(), threshold + 12 * MIB + 4 * rss_lag());
    pthread_mutex_unlock(&programs_lock);
}
