/* A program that uses libpurgeable itself. */
#include <fcntl.h>
#include <sched.h>
#include <sys/auxv.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "scenario.h"

SCENARIO(malloc_is_glibcs)
{
    REQUIRE(comes_from("malloc", "/libc.so") && comes_from("free", "/libc.so"));
    purgeable_free(purgeable_malloc(MIB));
    REQUIRE(statistic("heap_allocated_bytes") == 0);
    const size_t before = mallinfo2().uordblks;
    void *const block = malloc(64 * KIB);
    REQUIRE(mallinfo2().uordblks >= before + 64 * KIB);
    free(block);
}

SCENARIO(plain_calls_take_purgeable_pointers)
{
    char *block = purgeable_malloc(100000);
    REQUIRE(block && malloc_usable_size(block) == 100000);
    pattern_fill(block, 100000, 1);
    block = realloc(block, 3 * MIB);
    REQUIRE(block && purgeable_region_of(block) && pattern_holds(block, 100000, 1));
    REQUIRE(malloc_usable_size(block) == 3 * MIB && statistic("regions") == 1);
    free(block);

    for (int discarded = 0; discarded < 2; discarded++) {
        block = purgeable_malloc(1);
        purgeable_unlock(block);
        REQUIRE(!discarded || purgeable_discard(block));
        free(block);
    }
    REQUIRE(statistic("regions") == 0 && statistic("misuses") == 0);
}

SCENARIO(adopted_buffer_goes_back_to_malloc)
{
    purgeable_region *const region = purgeable_region_adopt(valloc(8 * MIB), 8 * MIB, free);
    REQUIRE(region && statistic("heap_allocated_bytes") >= 8 * MIB);
    purgeable_region_destroy(region);
    REQUIRE(statistic("heap_allocated_bytes") < 8 * MIB && statistic("misuses") == 0);
}

/* Were there two instances, the shim's would not know this one's threshold or its region. */
SCENARIO(malloc_discards_unlocked_memory)
{
    configure("background", "off");
    configure("rss_threshold", "64M");
    purgeable_region *const region = unlocked_region(32 * MIB, 1);
    REQUIRE(!purgeable_region_is_discarded(region));
    void *const block = malloc(48 * MIB);
    REQUIRE(block && purgeable_region_is_discarded(region));
    free(block);
}

static void *touch_page_by_page(void *start)
{
    for (size_t done = 0; done < 256 * MIB; done += 4 * KIB)
        ((volatile char *)start)[done] = 1;
    return NULL;
}

SCENARIO(request_is_met_by_the_heap_while_rss_grows)
{
    refuse_huge_pages();
    configure("background", "off");
    purgeable_region *const region = unlocked_region(8 * MIB, 1);
    volatile char *const growing = malloc(256 * MIB);
    spike_in(200 * MIB, 64 * KIB);
    pthread_t thread;
    REQUIRE(growing && pthread_create(&thread, NULL, touch_page_by_page, (void *)growing) == 0);
    const uint64_t before = rss_bytes();
    while (rss_bytes() < before + MIB && pthread_tryjoin_np(thread, NULL) != 0) {
    }
    REQUIRE(purgeable_reclaim(190 * MIB) >= 190 * MIB && !purgeable_region_is_discarded(region));
}

static void write_to_descriptor(purgeable_pressure cause, size_t shortfall, void *descriptor)
{
    (void)cause;
    (void)shortfall;
    REQUIRE(write(*(int *)descriptor, "!", 1) == 1 || errno == EAGAIN);
}

/* The pipe is made after the threads, and the main thread makes no call that could deliver. */
SCENARIO(callbacks_have_the_programs_descriptors)
{
    static int ends[2];
    char byte;
    start_reclaimer();
    REQUIRE(purgeable_add_pressure_callback(write_to_descriptor, &ends[1]) == 0);
    REQUIRE(pipe2(ends, O_NONBLOCK) == 0);
    configure("rss_threshold", "32M");
    (void)map_touched(32 * MIB);
    REQUIRE(EVENTUALLY(read(ends[0], &byte, 1) == 1));
}

SCENARIO(background_goes_off_and_on)
{
    for (int round = 0; round < 300; round++) {
        enlarge_heap();
        configure("background", "on");
        REQUIRE(thread_count() == 2 && statistic("background_thread") == 1);
        configure("background", "off");
        REQUIRE(thread_count() == 1 && statistic("background_thread") == 0);
    }
}

SCENARIO(unshare_after_background_goes_off)
{
    need_user_namespaces();
    start_reclaimer();
    REQUIRE(syscall(SYS_unshare, CLONE_NEWUSER) == -1 && errno == EINVAL);
    configure("background", "off");
    REQUIRE(syscall(SYS_unshare, CLONE_NEWUSER) == 0);
}

SCENARIO(pthread_exit_after_background_goes_off)
{
    start_reclaimer();
    printf("buffered\n");
    configure("background", "off");
    pthread_exit(NULL);
}

SCENARIO(heap_idle_changes_at_run_time)
{
    configure("heap_idle", "off");
    spike(48 * MIB);
    REQUIRE(rss_bytes() > 48 * MIB);
    configure("heap_idle", "50ms");
    REQUIRE(EVENTUALLY(rss_bytes() < 24 * MIB));
}

SCENARIO(print_privilege_and_threshold)
{
    char threshold[32];
    REQUIRE(purgeable_setting("rss_threshold", threshold, sizeof threshold) == 0);
    printf("%lu %s\n", getauxval(AT_SECURE), threshold);
}

static purgeable_cache *cache_of(size_t bytes)
{
    static char value[16 * KIB];
    memset(value, 1, sizeof value);
    purgeable_cache *const cache = purgeable_cache_create("test");
    for (size_t key = 0; key < bytes / sizeof value; key++)
        REQUIRE(purgeable_cache_put(cache, &key, sizeof key, value, sizeof value, 0) == 0);
    return cache;
}

/* The first size is far beyond any bound, and the second only beyond the threshold. */
SCENARIO(untouched_block_costs_no_entry)
{
    configure("rss_threshold", "256M");
    purgeable_cache *const cache = cache_of(48 * MIB);
    const size_t count = purgeable_cache_count(cache);
    for (size_t size = 1024 * GIB; size >= GIB; size /= 1024) {
        free(malloc(size));
        free(calloc(1, size));
        purgeable_free(purgeable_malloc(1024 * GIB));
    }
    free(malloc(240 * MIB));
    REQUIRE(purgeable_cache_count(cache) == count);
    char *const block = touched(300 * MIB);
    REQUIRE(EVENTUALLY(purgeable_cache_count(cache) == 0));
    free(block);
}

/* Slabs for small entries are taken under the cache's lock. Each is more than the room left. */
SCENARIO(cache_grows_just_under_the_threshold)
{
    static char value[512];
    configure("background", "off");
    purgeable_cache *const cache = purgeable_cache_create("test");
    for (size_t key = 0; key < 32 * MIB / sizeof value; key++) {
        if (key % 256 == 0)
            configure_number("rss_threshold", rss_bytes() + 3 * MIB);
        REQUIRE(purgeable_cache_put(cache, &key, sizeof key, value, sizeof value, 0) == 0);
    }
    REQUIRE(purgeable_cache_count(cache) == 32 * MIB / sizeof value);
}

/* glibc calls calloc when a thread first sets a key past the 32nd, so jemalloc's must not be. */
static void make_keys(int count, char **arguments)
{
    pthread_key_t key;
    for (int i = 0; i < 40 && count > 1 && strstr(arguments[1], "many_keys"); i++)
        REQUIRE(pthread_key_create(&key, NULL) == 0);
}

__attribute__((used, section(".preinit_array"))) static void (*const early)(int,
                                                                            char **) = make_keys;

static void put_one(size_t index, void *cache)
{
    REQUIRE(purgeable_cache_put(cache, &index, sizeof index, "value", 5, 0) == 0);
}

/* The thread first meets jemalloc when the cache takes its first slab, with a look due. */
SCENARIO(first_put_after_many_keys)
{
    configure("background", "off");
    (void)map_touched(16 * MIB);
    free(touched(MIB));
    purgeable_cache *const cache = purgeable_cache_create("test");
    configure("rss_threshold", "8M");
    run_threads(1, put_one, cache);
}

SCENARIO(refused_malloc_takes_addresses_from_a_cache_alone)
{
    purgeable_region *const region = unlocked_region(8 * MIB, 1);
    const rlim_t limit = status_field("VmSize") * KIB + 200 * MIB;
    REQUIRE(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    purgeable_cache *const cache = cache_of(300 * MIB);
    const size_t count = purgeable_cache_count(cache);
    REQUIRE(!malloc(GIB) && purgeable_cache_count(cache) == count);
    free(touched(128 * MIB));
    REQUIRE(purgeable_cache_count(cache) < count && !purgeable_region_is_discarded(region));
}

/* The test has set a seccomp filter, and logs everything. Half of the region is never touched. */
SCENARIO(uses_every_feature)
{
    char *const sparse = purgeable_malloc(8 * MIB);
    pattern_fill(sparse, 4 * MIB, 1);
    purgeable_unlock(sparse);
    purgeable_cache *const cache = cache_of(8 * MIB);
    const uint64_t before = status_field("RssAnon");
    REQUIRE(purgeable_offer() > 8 * MIB && lazy_free_bytes() > 8 * MIB);
    REQUIRE(purgeable_lock(sparse) && pattern_holds(sparse, 4 * MIB, 1));
    REQUIRE(status_field("RssAnon") < before + 1024);
    free(realloc(touched(48 * MIB), 64 * MIB));
    configure("rss_threshold", "64M");
    (void)map_touched(64 * MIB);
    REQUIRE(EVENTUALLY(purgeable_cache_count(cache) == 0));
    REQUIRE(setuid(getuid()) == 0);
    /* The thread sets its PSI trigger after three seconds. */
    sleep_for(3300 * MILLISECOND);
}

/* For tests that can run only then. */
SCENARIO(there_is_ample_room)
{
    if (statistic("available_bytes") < 5 * GIB)
        skip("less than 5 GiB is available");
}
