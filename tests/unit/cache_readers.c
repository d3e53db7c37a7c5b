/* Readers that are slow, or that hold on: nobody waits for them, and they cost what they hold. */
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#include "cache/cache.h"
#include "reclaim/lock.h"
#include "reclaim/look.h"
#include "reclaim/source.h"
#include "reclaim/stamp.h"
#include "unit/cache_helpers.h"

SUITE(cache_readers);

/* As a thread that is preempted in the middle of a get. */
static struct pin *stall_in(const purgeable_cache *cache)
{
    struct pin *const pin = pin_find(reader_for(&cache->domain));
    pin_look(pin, &cache->domain);
    return pin;
}

static const void *address_of(purgeable_cache *cache, uint64_t key)
{
    purgeable_ref ref = hold(cache, key);
    const void *const data = ref.data;
    purgeable_cache_release(&ref);
    return data;
}

static bool is_resident(const char *address)
{
    const size_t page = (size_t)getpagesize();
    return resident_pages(address - (uintptr_t)address % page, page) > 0;
}

Test(cache_readers, stalled_one_stops_no_call_and_keeps_only_its_own_caches_memory,
     .init = leave_alone)
{
    purgeable_cache *const slow = purgeable_cache_create("slow");
    purgeable_cache *const other = purgeable_cache_create("other");
    put_range(slow, 0, 1000, 1000);
    put_range(other, 0, 1000, 1000);
    const void *const seen = address_of(slow, 500), *const elsewhere = address_of(other, 500);
    struct pin *const pin = stall_in(slow);

    cr_assert_eq(purgeable_offer(), cache_statistic(other, "memory_bytes"));
    put_range(slow, 1000, 20000, 10);
    purgeable_cache_set_count_limit(slow, 100);
    cr_assert_gt(purgeable_reclaim(SIZE_MAX), 0);
    purgeable_cache_clear(slow);
    purgeable_cache_destroy(purgeable_cache_create("passing"));
    cr_assert(pattern_holds(seen, 1000, 500));
    cr_assert_eq(is_resident(elsewhere), false);

    pin_free(pin);
    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert_eq(is_resident(seen), false);
}

Test(cache_readers, offer_that_met_one_is_finished_by_a_later_visit)
{
    configure("offer_after", "20ms");
    purgeable_cache *const cache = purgeable_cache_create("later");
    struct pin *const pin = stall_in(cache);
    put_range(cache, 0, 1000, 1000);
    cr_assert_eq(purgeable_offer(), 0);
    cr_assert(has_pattern(cache, 1, 1000, 1));
    pin_free(pin);
    cr_assert(EVENTUALLY(statistic("offered_bytes") == cache_statistic(cache, "memory_bytes")));
}

Test(cache_readers, memory_that_waits_for_one_is_not_reclaimed_twice, .init = leave_alone)
{
    skip_if_sanitized();
    purgeable_cache *const cache = purgeable_cache_create("twice");
    put_range(cache, 0, 32000, 1000);
    struct pin *const pin = stall_in(cache);
    configure_number("rss_threshold", rss_bytes() - MIB);
    for (int round = 0; round < 20; round++) {
        sleep_for(2 * MILLISECOND);
        purgeable_free(purgeable_malloc(1));
    }
    cr_assert_lt(purgeable_cache_count(cache), 31000);
    cr_assert_gt(purgeable_cache_count(cache), 24000);
    pin_free(pin);
    sleep_for(2 * MILLISECOND);
    purgeable_free(purgeable_malloc(1));
    cr_assert_leq(rss_bytes(), statistic("rss_threshold"));
}

static void ask_what_hinders(purgeable_cache *cache, const void *key, size_t key_size,
                             const void *value, size_t value_size, purgeable_eviction reason,
                             void *hindrance)
{
    (void)cache, (void)key, (void)key_size, (void)value, (void)value_size, (void)reason;
    *(enum hindrance *)hindrance = source_pending() >= MIB ? source_settle() : HINDRANCE_NONE;
}

/* An allocation waits seconds for anything else, and the callback may be the one that allocates. */
Test(cache_readers, value_that_a_callback_is_reading_is_not_taken_to_be_on_its_way_out,
     .init = leave_alone)
{
    enum hindrance hindrance = HINDRANCE_NONE;
    purgeable_cache *const cache = purgeable_cache_create("spilling");
    purgeable_cache_set_count_limit(cache, 1);
    purgeable_cache_set_eviction_callback(cache, ask_what_hinders, &hindrance);
    put_range(cache, 0, 2, 2 * MIB);
    cr_assert_eq(hindrance, HINDRANCE_CALLBACK);
}

Test(cache_readers, pressure_leaves_held_entries_where_they_are_and_counts_net_bytes,
     .init = leave_alone)
{
    static const size_t sizes[] = {100, 4000, 20000};
    static purgeable_ref refs[1000];
    for (size_t kind = 0; kind < COUNT_OF(sizes); kind++) {
        const size_t size = sizes[kind];
        purgeable_cache *const cache = purgeable_cache_create("held");
        put_range(cache, 0, COUNT_OF(refs), size);
        for (uint64_t key = 0; key < COUNT_OF(refs); key++)
            refs[key] = hold(cache, key);
        /* Pressure leaves a cache alone if refs hold every page of it, as they may large ones. */
        put_range(cache, COUNT_OF(refs), COUNT_OF(refs) + 1, MIB);
        (void)purgeable_reclaim(SIZE_MAX);
        const uint64_t discarded = statistic("discarded_bytes");
        (void)purgeable_reclaim(MIB);
        (void)purgeable_reclaim(SIZE_MAX);
        cr_assert_eq(statistic("discarded_bytes"), discarded);
        cr_assert_eq(statistic("locked_bytes"), cache_statistic(cache, "memory_bytes"));
        for (uint64_t key = 0; key < COUNT_OF(refs); key++) {
            REQUIRE(address_of(cache, key) == refs[key].data);
            purgeable_cache_release(&refs[key]);
        }
        cr_assert_geq(purgeable_reclaim(SIZE_MAX), COUNT_OF(refs) * size);
        purgeable_cache_destroy(cache);
    }
}

Test(cache_readers, entries_that_were_passed_over_can_be_replaced_evicted_and_passed_again,
     .init = leave_alone)
{
    purgeable_cache *const cache = purgeable_cache_create("survivors");
    purgeable_ref refs[100];
    /* The last of these are on pages that no ref holds, however large pages are. */
    put_range(cache, 0, 12000, 100);
    for (uint64_t i = 0; i < COUNT_OF(refs); i++)
        refs[i] = hold(cache, i * 100);
    (void)purgeable_reclaim(SIZE_MAX);
    for (uint64_t i = 0; i < COUNT_OF(refs); i += 2)
        purgeable_cache_release(&refs[i]);
    put_pattern(cache, 100, 50, 7, 1);
    (void)purgeable_reclaim(SIZE_MAX);
    cr_assert_eq(count_present(cache, 300, 10000, 200, 100), 49);
    cr_assert_eq(purgeable_cache_count(cache), 49);
    purgeable_cache_set_count_limit(cache, 10);
    cr_assert_eq(count_present(cache, 0, 10000, 1, 100), 10);
    for (uint64_t i = 1; i < COUNT_OF(refs); i += 2)
        cr_assert(pattern_holds(refs[i].data, 100, i * 100));
}

Test(cache_readers, pins_of_refs_that_are_gone_are_freed, .init = leave_alone)
{
    const size_t count = 200000;
    purgeable_ref *const refs = calloc(count, sizeof *refs);
    purgeable_cache *const cache = purgeable_cache_create("once");
    put_range(cache, 0, 1, 8);
    for (size_t i = 0; i < count; i++)
        refs[i] = hold(cache, 0);
    cr_assert_geq(pins_count(), count);
    for (size_t i = 1; i < count; i++)
        purgeable_cache_release(&refs[count - i]);
    purgeable_cache_destroy(cache);
    cr_assert_lt(pins_count(), 1000);
    cr_assert(pattern_holds(refs[0].data, 8, 0));
    free(refs);
}

/* For the reclaimer, no time passes between calls with the same `now`. */
static void look_at(uint64_t now)
{
    const int saved = reclaim_lock();
    (void)look_and_relieve(look_read(now, 0), 0, now);
    reclaim_unlock(saved);
}

Test(cache_readers, reclaimer_stops_resting_when_many_refs_are_released, .init = leave_alone)
{
    skip_if_sanitized();
    const size_t count = 200000;
    purgeable_ref *const refs = calloc(count, sizeof *refs);
    purgeable_cache *const cache = purgeable_cache_create("held");
    put_range(cache, 0, count, 300);
    for (size_t i = 0; i < count; i++)
        refs[i] = hold(cache, i);
    configure_number("rss_threshold", rss_bytes() - 32 * MIB);
    /* Each later look counts the holds. With time standing still, slow counts are never paid for.
     */
    const uint64_t start = clock_of_thread();
    cr_assert_gt(source_holds(), 0);
    const unsigned looks = clock_of_thread() - start < 100 * MICROSECOND ? 4 : 1;
    const uint64_t now = stamp_advance();
    for (unsigned look = 0; look < looks; look++)
        look_at(now);
    cr_assert_eq(purgeable_cache_count(cache), count);
    for (size_t i = 0; i < count; i++)
        purgeable_cache_release(&refs[i]);
    look_at(now);
    cr_assert_lt(purgeable_cache_count(cache), count);
    free(refs);
}

static uint64_t page_faults(void)
{
    struct rusage usage;
    REQUIRE(getrusage(RUSAGE_SELF, &usage) == 0);
    return (uint64_t)usage.ru_minflt;
}

static void read_everything(void *cache)
{
    const uint64_t before = page_faults();
    (void)purgeable_offer();
    REQUIRE(count_present(cache, 0, 8000, 1, 4000) == 8000);
    REQUIRE((page_faults() - before) * (uint64_t)getpagesize() < 8000 * 4000 / 8);
}

Test(cache_readers, forked_child_that_reads_everything_copies_no_value, .init = leave_alone)
{
    skip_if_sanitized();
    purgeable_cache *const cache = purgeable_cache_create("shared");
    put_range(cache, 0, 8000, 4000);
    cr_assert_gt(purgeable_offer(), 0);
    cr_assert_eq(status_of_child(read_everything, cache), 0);
    cr_assert_eq(purgeable_offer(), cache_statistic(cache, "memory_bytes"));
}

static void *end_stall(void *pin)
{
    sleep_for(2 * SECOND);
    pin_free(pin);
    return NULL;
}

static void put_until_unstalled(size_t index, void *context)
{
    void *const *const pair = context;
    const struct pin *const pin = pair[1];
    for (uint64_t key = (uint64_t)index << 32; atomic_load(&pin->word) != 0; key++)
        put_pattern(pair[0], key, 3000, key, 0);
}

/* Nothing that is evicted can be freed meanwhile, so the writers have to wait. */
Test(cache_readers, threshold_holds_while_one_is_stalled_for_seconds)
{
    skip_if_sanitized();
    const uint64_t threshold = rss_bytes() + 32 * MIB;
    configure_number("rss_threshold", threshold);
    purgeable_cache *const cache = purgeable_cache_create("stalled");
    put_range(cache, 0, 20000, 3000);
    struct pin *const pin = stall_in(cache);
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, end_stall, pin) == 0);
    run_threads(4, put_until_unstalled, (void *[]){cache, pin});
    REQUIRE(pthread_join(thread, NULL) == 0);
    cr_assert_leq(peak_rss_bytes(), threshold + 32 * MIB);
}
