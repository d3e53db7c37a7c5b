/* Builders and callbacks that do not return. Exceptions are in the tests of the C++ wrappers. */
#include <errno.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdatomic.h>
#include <string.h>
#include <ucontext.h>

#include "unit/cache_helpers.h"

SUITE(cache_unwind);

#define SIZE (100 * KIB)

static purgeable_cache *cache;
static jmp_buf handler;

/* The context, if any, is called once the value is written. */
static bool build_then(purgeable_build *build, const void *key, size_t key_size, void *then)
{
    uint64_t number;
    memcpy(&number, key, key_size);
    pattern_fill(purgeable_build_reserve(build, SIZE, 1), SIZE, number);
    if (then)
        ((void (*)(void))then)();
    return true;
}

static bool obtain(uint64_t key, void (*then)(void))
{
    purgeable_ref ref;
    if (!purgeable_cache_get_or_build(cache, &key, sizeof key, build_then, (void *)then, &ref))
        return false;
    REQUIRE(pattern_holds(ref.data, SIZE, key));
    purgeable_cache_release(&ref);
    return true;
}

static void jump(void)
{
    longjmp(handler, 1);
}

__attribute__((noinline)) static void fail_by_jump(uint64_t key)
{
    if (setjmp(handler) == 0)
        (void)obtain(key, jump);
}

__attribute__((noinline)) static void overwrite_stack(void)
{
    char junk[16 * KIB];
    memset(junk, 0x41, sizeof junk);
    __asm__ volatile("" : : "r"(junk) : "memory");
}

Test(cache_unwind, jump_out_of_a_builder_harms_no_key, .init = leave_alone)
{
    cache = purgeable_cache_create("jumps");
    for (uint64_t key = 0; key < 1000; key++) {
        fail_by_jump(key);
        if (key % 2)
            overwrite_stack();
        put_range(cache, 5000 + key, 5001 + key, 10);
        REQUIRE(!has_pattern(cache, key, SIZE, key) && obtain(key, NULL));
    }
    cr_assert_eq(count_present(cache, 0, 1000, 1, SIZE), 1000);
    cr_assert_eq(count_present(cache, 5000, 6000, 1, 10), 1000);
    fail_by_jump(9999);
    purgeable_cache_destroy(cache);
    cr_assert_eq(statistic("locked_bytes") + statistic("unlocked_bytes"), 0);
}

static void obtain_first(size_t index, void *unused)
{
    REQUIRE(index == 0 && !unused && obtain(1, NULL));
}

static void jump_and_end(size_t index, void *unused)
{
    REQUIRE(index == 0 && !unused);
    fail_by_jump(1);
}

/* Here the canary is sure to be intact. */
static void remove_and_let_another_build(void)
{
    REQUIRE(!remove_key(cache, 1));
    run_threads(1, obtain_first, NULL);
}

Test(cache_unwind, removing_the_key_on_its_builders_thread_frees_it, .init = leave_alone)
{
    cache = purgeable_cache_create("removed");
    cr_assert(obtain(1, remove_and_let_another_build));
    cr_assert_eq(cache_statistic(cache, "builds"), 2);
}

Test(cache_unwind, other_threads_get_the_key_after_a_jump, .init = leave_alone)
{
    cache = purgeable_cache_create("waiters");
    fail_by_jump(1);
    cr_assert_not(remove_key(cache, 1));
    run_threads(1, obtain_first, NULL);
    cr_assert(remove_key(cache, 1));
    run_threads(1, jump_and_end, NULL);
    cr_assert(obtain(1, NULL));
}

/* AddressSanitizer may keep a frame's variables off the stack. */
Test(cache_unwind, build_is_over_once_its_frame_has_been_reused)
{
    skip_if_sanitized();
    cache = purgeable_cache_create("reaped");
    configure("background", "off");
    fail_by_jump(1);
    overwrite_stack();
    run_threads(1, obtain_first, NULL);

    const uint64_t before = rss_bytes();
    for (uint64_t key = 2; key < 200; key++)
        fail_by_jump(key);
    overwrite_stack();
    configure("background", "on");
    /* With large pages the values share segments of 64, of which the last stays. */
    cr_assert(EVENTUALLY(rss_bytes() < before + 20 * SIZE + 2 * rss_lag()));
}

static bool fill_much_and_jump(purgeable_build *build, const void *key, size_t key_size, void *to)
{
    REQUIRE(key && key_size);
    memset(purgeable_build_reserve(build, MIB, 1), 1, MIB);
    longjmp(to, 1);
}

Test(cache_unwind, pressure_frees_what_was_reserved_before_a_jump, .init = leave_alone)
{
    skip_if_sanitized();
    cache = purgeable_cache_create("abandoned");
    const uint64_t threshold = rss_bytes() + 16 * MIB;
    configure_number("rss_threshold", threshold);
    static uint64_t key;
    static purgeable_ref ref;
    for (key = 0; key < 64; key++) {
        if (setjmp(handler) == 0)
            (void)purgeable_cache_get_or_build(cache, &key, sizeof key, fill_much_and_jump, handler,
                                               &ref);
        REQUIRE(rss_bytes() < threshold + 4 * MIB);
    }
}

static ucontext_t scheduler, coroutine;
static char shared_stack[64 * KIB];

static void make_coroutine(ucontext_t *context, void (*run)(void))
{
    REQUIRE(getcontext(context) == 0);
    context->uc_stack = (stack_t){.ss_sp = shared_stack, .ss_size = sizeof shared_stack};
    context->uc_link = &scheduler;
    makecontext(context, run, 0);
}

static void start_coroutine(void (*run)(void))
{
    make_coroutine(&coroutine, run);
    REQUIRE(swapcontext(&scheduler, &coroutine) == 0);
}

static void yield(void)
{
    REQUIRE(swapcontext(&coroutine, &scheduler) == 0);
}

static void build_and_yield(void)
{
    REQUIRE(obtain(1, yield));
}

Test(cache_unwind, builder_that_is_a_coroutine_is_not_taken_to_have_jumped, .init = leave_alone)
{
    skip_if_sanitized();
    cache = purgeable_cache_create("coroutine");
    start_coroutine(build_and_yield);
    for (uint64_t key = 1; key < 600; key++)
        REQUIRE(obtain(key, NULL));
    (void)purgeable_offer();
    (void)purgeable_reclaim(SIZE_MAX);
    REQUIRE(swapcontext(&scheduler, &coroutine) == 0);
    cr_assert(has_pattern(cache, 1, SIZE, 1));
}

static bool jumps_at_once;

static bool jump_or_build(purgeable_build *build, const void *key, size_t key_size, void *unused)
{
    if (jumps_at_once)
        jump();
    return build_then(build, key, key_size, unused);
}

static void try_twice(void)
{
    static const uint64_t key = 1;
    static purgeable_ref ref;
    for (jumps_at_once = true;; jumps_at_once = false) {
        if (setjmp(handler) == 0)
            REQUIRE(
                purgeable_cache_get_or_build(cache, &key, sizeof key, jump_or_build, NULL, &ref));
        yield();
    }
}

static atomic_bool has_retried;

static void *resume(void *unused)
{
    REQUIRE(swapcontext(&scheduler, &coroutine) == 0);
    atomic_store(&has_retried, true);
    return unused;
}

/* The retry puts the same canary in the same place. */
Test(cache_unwind, coroutine_that_has_jumped_may_retry_on_another_thread, .init = leave_alone)
{
    skip_if_sanitized();
    cache = purgeable_cache_create("moved");
    start_coroutine(try_twice);
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, resume, NULL) == 0);
    cr_assert(EVENTUALLY(atomic_load(&has_retried)) && has_pattern(cache, 1, SIZE, 1));
}

/* Coroutines that take turns on one stack, which is copied out and back, as greenlet's is. */
static struct task {
    ucontext_t context;
    char stack[sizeof shared_stack];
    int error;
} tasks[300];
static size_t running;
static bool reserves_first;

static void yield_stack(void)
{
    REQUIRE(swapcontext(&tasks[running].context, &scheduler) == 0);
}

static bool yield_then_build(purgeable_build *build, const void *key, size_t key_size, void *unused)
{
    REQUIRE(!reserves_first || purgeable_build_reserve(build, SIZE, 1));
    yield_stack();
    return reserves_first || build_then(build, key, key_size, unused);
}

static void run_task(void)
{
    const uint64_t key = running % 2 ? running : 0;
    purgeable_ref ref;
    const bool built =
        purgeable_cache_get_or_build(cache, &key, sizeof key, yield_then_build, NULL, &ref);
    tasks[running].error = built ? 0 : errno;
    REQUIRE(!built || pattern_holds(ref.data, SIZE, key));
    purgeable_cache_release(&ref);
}

static void take_turn(size_t number)
{
    running = number;
    REQUIRE(swapcontext(&scheduler, &tasks[number].context) == 0);
    memcpy(tasks[number].stack, shared_stack, sizeof shared_stack);
    memset(shared_stack, 0x41, sizeof shared_stack);
}

static void run_tasks(size_t count)
{
    for (size_t i = 0; i < count; i++) {
        make_coroutine(&tasks[i].context, run_task);
        take_turn(i);
    }
    (void)purgeable_offer();
    for (size_t i = 0; i < count; i++) {
        memcpy(shared_stack, tasks[i].stack, sizeof shared_stack);
        take_turn(i);
    }
}

/* Half of them want one key, which is more builds than one bucket keeps. */
Test(cache_unwind, builders_whose_stack_is_copied_away_get_and_store_their_own_values,
     .init = leave_alone)
{
    skip_if_sanitized();
    cache = purgeable_cache_create("copied");
    run_tasks(COUNT_OF(tasks));
    for (size_t i = 0; i < COUNT_OF(tasks); i++)
        cr_assert_eq(tasks[i].error, 0);
    cr_assert_geq(count_present(cache, 1, COUNT_OF(tasks), 2, SIZE), COUNT_OF(tasks) / 2 - 10);
    cr_assert(has_pattern(cache, 0, SIZE, 0));
    purgeable_cache_destroy(cache);
    cr_assert_eq(statistic("locked_bytes") + statistic("unlocked_bytes"), 0);
}

Test(cache_unwind, such_a_builder_fails_if_it_has_lost_what_it_reserved, .init = leave_alone)
{
    skip_if_sanitized();
    cache = purgeable_cache_create("lost");
    configure("log", "off");
    reserves_first = true;
    run_tasks(1);
    cr_assert_eq(tasks[0].error, ECANCELED);
    cr_assert_eq(purgeable_cache_count(cache), 0);
}

static atomic_uint calls;

static void end_thread_once(void)
{
    if (atomic_fetch_add(&calls, 1) == 0)
        pthread_exit(NULL);
}

static void on_eviction(purgeable_cache *from, const void *key, size_t key_size, const void *value,
                        size_t value_size, purgeable_eviction reason, void *context)
{
    (void)reason;
    REQUIRE(from == cache && key && key_size && value && value_size && !context);
    end_thread_once();
}

static void lower_limit(size_t index, void *unused)
{
    (void)index, (void)unused;
    purgeable_cache_set_count_limit(cache, 10);
}

static void reclaim_all(size_t index, void *unused)
{
    (void)index, (void)unused;
    (void)purgeable_reclaim(SIZE_MAX);
}

Test(cache_unwind, callback_that_ends_its_thread_leaves_the_others_to_be_told, .init = leave_alone)
{
    for (int by_limit = 0; by_limit < 2; by_limit++) {
        cache = purgeable_cache_create("ended");
        atomic_store(&calls, 0);
        put_range(cache, 0, 5000, 100);
        purgeable_cache_set_eviction_callback(cache, on_eviction, NULL);
        run_threads(1, by_limit ? lower_limit : reclaim_all, NULL);
        cr_assert_leq(purgeable_cache_count(cache), 10);
        (void)purgeable_reclaim(SIZE_MAX);
        cr_assert_eq(calls, 5000);
        purgeable_cache_destroy(cache);
        cr_assert_eq(statistic("locked_bytes"), 0);
    }
}

static void on_pressure(purgeable_pressure cause, size_t shortfall, void *context)
{
    (void)cause, (void)shortfall, (void)context;
    end_thread_once();
}

static void be_refused(size_t index, void *unused)
{
    (void)index, (void)unused;
    configure("rss_threshold", "1K");
    purgeable_free(purgeable_malloc(1));
}

Test(cache_unwind, pressure_callback_that_ends_its_thread_is_called_again, .init = leave_alone)
{
    cr_assert_eq(purgeable_add_pressure_callback(on_pressure, NULL), 0);
    run_threads(1, be_refused, NULL);
    be_refused(0, NULL);
    cr_assert_geq(calls, 2);
    cr_assert_eq(purgeable_remove_pressure_callback(on_pressure, NULL), 0);
}
