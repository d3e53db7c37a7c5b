/* Large blocks, whose pages are moved from one to another. */
#include <dlfcn.h>
#include <fcntl.h>
#include <jemalloc/jemalloc.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "scenario.h"

#define SIZE (16 * MIB)
#define JEMALLOCS(name) ((__typeof__(name) *)dlsym(RTLD_DEFAULT, #name))

static bool is_zero(const char *data, size_t size)
{
    return size == 0 || (data[0] == 0 && memcmp(data, data + 1, size - 1) == 0);
}

struct slot {
    char *data;
    size_t size;
    uint64_t seed;
};

static void replace(struct slot *slot, uint64_t *random)
{
    const size_t size = (1 + random_below(random, MIB << random_below(random, 4))) * 8 / 3 & ~7UL;
    const uint64_t way = random_below(random, 5);
    REQUIRE(pattern_holds(slot->data, slot->size, slot->seed));
    if (way < 2) {
        REQUIRE(slot->data = realloc(slot->data, size + 8));
        REQUIRE(pattern_holds(slot->data, min_u64(slot->size, size), slot->seed));
    } else {
        const size_t alignment = (size_t)4096 << random_below(random, 10);
        free(slot->data);
        slot->data = way == 2   ? malloc(size)
                     : way == 3 ? calloc(1, size)
                                : memalign(alignment, size);
        REQUIRE(slot->data && (way != 3 || is_zero(slot->data, size)));
        REQUIRE(way != 4 || (uintptr_t)slot->data % alignment == 0);
    }
    *slot = (struct slot){slot->data, size, random_next(random)};
    pattern_fill(slot->data, size, slot->seed);
}

static void shuffle_blocks(size_t index, void *unused)
{
    (void)unused;
    struct slot slots[8] = {0};
    uint64_t random = index + 1;
    for (int round = 0; round < 400; round++) {
        replace(&slots[random_below(&random, COUNT_OF(slots))], &random);
        if (round % 50 == 49)
            spike_in(12 * MIB, 100 * KIB);
        if (index == 0 && round % 100 == 99) {
            const pid_t child = fork();
            for (size_t i = 0; child == 0 && i < COUNT_OF(slots); i++)
                replace(&slots[i], &random);
            if (child == 0)
                _exit(0);
            REQUIRE(succeeds(child));
        }
    }
    for (size_t i = 0; i < COUNT_OF(slots); i++)
        free(slots[i].data);
}

SCENARIO(blocks_keep_their_bytes_among_threads_and_forks)
{
    run_threads(4, shuffle_blocks, NULL);
    REQUIRE(mapping_count() < 2000);
    malloc_trim(0);
    REQUIRE(mapping_count() < 200 && rss_bytes() < 24 * MIB);
}

/* The shim cannot see a raw system call, so it finds the block split when it tries to move it. */
SCENARIO(block_that_is_split_behind_the_shims_back_grows)
{
    char *block = valloc(LARGE_HEAP);
    pattern_fill(block, LARGE_HEAP, 4);
    REQUIRE(syscall(SYS_madvise, block + 5 * MIB, 3 * MIB, MADV_RANDOM) == 0);
    REQUIRE(block = realloc(block, 2 * LARGE_HEAP));
    REQUIRE(pattern_holds(block, LARGE_HEAP, 4));
    REQUIRE(peak_rss_bytes() < LARGE_HEAP + 16 * MIB + rss_lag());
    free(block);
}

SCENARIO(huge_page_advice_does_not_cost_a_block_its_pages)
{
    start_reclaimer();
    char *const block = touched(SIZE);
    const size_t page = (size_t)getpagesize();
    if (madvise(block + page, SIZE - page, MADV_HUGEPAGE) != 0)
        skip("this kernel has no huge pages");
    free(block);
    REQUIRE(mallinfo2().keepcost >= SIZE);
}

SCENARIO(jemallocs_own_calls_take_large_blocks)
{
    start_reclaimer();
    char *block = touched(SIZE);
    pattern_fill(block, SIZE, 5);
    REQUIRE(JEMALLOCS(sallocx)(block, 0) == JEMALLOCS(nallocx)(SIZE, 0));
    REQUIRE(JEMALLOCS(xallocx)(block, SIZE / 2, 0, 0) == SIZE / 2);
    REQUIRE(block = JEMALLOCS(rallocx)(block, 2 * SIZE, 0));
    REQUIRE(block = JEMALLOCS(rallocx)(block, 3 * SIZE, MALLOCX_ZERO));
    REQUIRE(pattern_holds(block, SIZE / 2, 5) && is_zero(block + 2 * SIZE, SIZE));
    JEMALLOCS(sdallocx)(block, 3 * SIZE, 0);

    JEMALLOCS(sdallocx)(touched(SIZE + 1), SIZE + 1, 0);
    block = JEMALLOCS(mallocx)(SIZE + 1, MALLOCX_ZERO);
    REQUIRE(block && is_zero(block, JEMALLOCS(sallocx)(block, 0)));
    REQUIRE(mallinfo2().uordblks > SIZE);
    JEMALLOCS(dallocx)(block, 0);
    REQUIRE(mallinfo2().uordblks < MIB);
}

SCENARIO(thread_that_is_bound_to_an_arena_gets_its_blocks_there)
{
    unsigned made, found;
    size_t size = sizeof made;
    REQUIRE(JEMALLOCS(mallctl)("arenas.create", &made, &size, NULL, 0) == 0);
    REQUIRE(JEMALLOCS(mallctl)("thread.arena", NULL, NULL, &made, size) == 0);
    void *block = touched(SIZE);
    REQUIRE(JEMALLOCS(mallctl)("arenas.lookup", &found, &size, &block, sizeof block) == 0);
    REQUIRE(found == made);
    free(block);
}

/* Some programs turn decay off in every arena that they find. */
SCENARIO(program_changes_every_arena)
{
    start_reclaimer();
    free(touched(4 * SIZE));
    char *block = realloc(malloc(1), 2 * MIB);
    pattern_fill(block, 2 * MIB, 6);
    for (unsigned index = 0; index < 1024; index++) {
        char name[64];
        snprintf(name, sizeof name, "arena.%u.dirty_decay_ms", index);
        (void)JEMALLOCS(mallctl)(name, NULL, NULL, &(ssize_t){-1}, sizeof(ssize_t));
    }
    REQUIRE(block = realloc(block, 8 * MIB));
    char *const other = touched(2 * MIB);
    REQUIRE(pattern_holds(block, 2 * MIB, 6));
    free(other);
    free(block);
}

static void free_all(size_t unused, void *blocks)
{
    (void)unused;
    for (void **block = blocks; *block; block++)
        free(*block);
}

/* jemalloc sets a thread up fully only at its first malloc, and must not be made to in a hook. */
SCENARIO(thread_only_frees)
{
    static void *blocks[201];
    start_reclaimer();
    for (size_t count = 4; count < COUNT_OF(blocks); count *= 7) {
        for (size_t i = 0; i < count; i++)
            blocks[i] = touched(i % 4 == 3 ? MIB : 64 * KIB);
        run_threads(1, free_all, blocks);
    }
    REQUIRE(mallinfo2().uordblks < 2 * MIB);
}

SCENARIO(kept_pages_give_way_under_an_address_limit)
{
    start_reclaimer();
    const rlim_t limit = status_field("VmSize") * KIB + 200 * MIB;
    REQUIRE(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    for (int round = 0; round < 2; round++) {
        free(touched(128 * MIB));
        free(touched(160 * MIB));
        void *const mapped = mmap(NULL, 160 * MIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        REQUIRE(mapped != MAP_FAILED && munmap(mapped, 160 * MIB) == 0);
    }
    free(touched(160 * MIB));
    spike_in(128 * MIB, 64 * KIB);
}

static pthread_key_t late_key;

/* jemalloc's destructor is the last of the first round. */
static void grow_late(void *block)
{
    static _Thread_local int rounds;
    if (++rounds == 1) {
        REQUIRE(pthread_setspecific(late_key, block) == 0);
        return;
    }
    for (size_t size = 3 * MIB; size <= 12 * MIB; size *= 2) {
        REQUIRE(block = realloc(block, size));
        REQUIRE(pattern_holds(block, 2 * MIB, 7));
    }
    free(block);
}

static void leave_block_to_destructor(size_t unused, void *key)
{
    (void)unused;
    free(touched(LARGE_HEAP));
    void *const block = realloc(malloc(1), 2 * MIB);
    pattern_fill(block, 2 * MIB, 7);
    REQUIRE(pthread_setspecific(*(pthread_key_t *)key, block) == 0);
}

/* After its own destructor has run, jemalloc ignores the choice of arena. */
SCENARIO(block_grows_in_a_thread_exit_destructor)
{
    REQUIRE(pthread_key_create(&late_key, grow_late) == 0);
    run_threads(2, leave_block_to_destructor, &late_key);
}

SCENARIO(blocks_stay_locked_under_mlockall)
{
    start_reclaimer();
    if (mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) != 0)
        skip("mlockall is not allowed");
    void *const small = chain_of(4 * MIB, 100 * KIB), *const neighbour = touched(SIZE);
    spike_in(2 * SIZE, 100 * KIB);
    free(realloc(touched(SIZE), 3 * SIZE));
    spike_in(2 * SIZE, 8 * MIB + 4 * KIB);
    REQUIRE(status_field("VmSize") - status_field("VmLck") < 1024);
    free(neighbour);
    free_chain(small);
}

static void *pause_for_good(void *started)
{
    free(malloc(1));
    pthread_barrier_wait(started);
    pause();
    return NULL;
}

static void gather_crowd(void)
{
    static pthread_barrier_t started;
    REQUIRE(pthread_barrier_init(&started, NULL, 41) == 0);
    pthread_t thread;
    for (int i = 0; i < 40; i++)
        REQUIRE(pthread_create(&thread, NULL, pause_for_good, &started) == 0);
    pthread_barrier_wait(&started);
    spike(MIB);
}

/* In a crowd, middling blocks go through caches that the program cannot flush. */
static unsigned arena_with_a_cached_block(void)
{
    unsigned made;
    REQUIRE(JEMALLOCS(mallctl)("arenas.create", &made, &(size_t){sizeof made}, NULL, 0) == 0);
    free(touched(6 * KIB));
    free(JEMALLOCS(mallocx)(20 * KIB, MALLOCX_ARENA(made) | MALLOCX_TCACHE_NONE));
    REQUIRE(JEMALLOCS(mallctl)("thread.tcache.flush", NULL, NULL, NULL, 0) == 0);
    return made;
}

SCENARIO(program_destroys_an_arena_in_a_crowd)
{
    char name[64];
    gather_crowd();
    snprintf(name, sizeof name, "arena.%u.destroy", arena_with_a_cached_block());
    REQUIRE(JEMALLOCS(mallctl)(name, NULL, NULL, NULL, 0) == 0);
    spike_in(MIB, 20 * KIB);
}

static void command_by_key(const char *name, unsigned arena)
{
    size_t key[3];
    REQUIRE(JEMALLOCS(mallctlnametomib)(name, key, &(size_t){3}) == 0);
    key[1] = arena;
    REQUIRE(JEMALLOCS(mallctlbymib)(key, 3, NULL, NULL, NULL, 0) == 0);
}

static size_t active_pages(unsigned arena)
{
    char name[64];
    size_t pages;
    snprintf(name, sizeof name, "stats.arenas.%u.pactive", arena);
    REQUIRE(JEMALLOCS(mallctl)("epoch", NULL, NULL, &(uint64_t){1}, sizeof(uint64_t)) == 0);
    REQUIRE(JEMALLOCS(mallctl)(name, &pages, &(size_t){sizeof pages}, NULL, 0) == 0);
    return pages;
}

/* The block of the first arena shows whether the caches have been flushed. */
SCENARIO(program_commands_arenas_by_key_in_a_crowd)
{
    const char *const flushing[] = {"arena.0.reset", "arena.0.destroy"};
    gather_crowd();
    for (size_t i = 0; i < COUNT_OF(flushing); i++) {
        const unsigned first = arena_with_a_cached_block(), second = arena_with_a_cached_block();
        command_by_key("arena.0.purge", second);
        REQUIRE(active_pages(first) > 0);
        command_by_key(flushing[i], second);
        REQUIRE(active_pages(first) == 0);
    }
}

SCENARIO(rallocx_grows_a_block_without_a_copy)
{
    char *block = JEMALLOCS(mallocx)(MIB, MALLOCX_ZERO);
    for (size_t size = MIB; size < 96 * MIB; size += MIB) {
        REQUIRE(block = JEMALLOCS(rallocx)(block, size + MIB, MALLOCX_ZERO | MALLOCX_ALIGN(64)));
        REQUIRE(is_zero(block + size, MIB));
        memset(block + size, 1, MIB);
    }
    REQUIRE(peak_rss_bytes() < 112 * MIB);
    free(block);
}

SCENARIO(block_that_has_moved_grows_in_place)
{
    char *const block = realloc(touched(2 * MIB), 4 * MIB);
    REQUIRE(block);
    pattern_fill(block, 4 * MIB, 1);
    for (size_t size = 5 * MIB; size <= 8 * MIB; size += MIB)
        REQUIRE(realloc(block, size) == block);
    REQUIRE(pattern_holds(block, 4 * MIB, 1));
}

/* jemalloc maps records for each gigabyte of addresses as it first uses it. */
static void make_records_ahead(void)
{
    spike_in(24 * MIB, MIB);
    malloc_trim(0);
}

SCENARIO(block_grows_with_few_addresses_left)
{
    char *const block = touched(2 * MIB);
    make_records_ahead();
    const rlim_t limit = status_field("VmSize") * KIB + 12 * MIB;
    REQUIRE(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    REQUIRE(realloc(block, 8 * MIB));
}

SCENARIO(block_grows_under_mlockall)
{
    struct rlimit limit;
    REQUIRE(getrlimit(RLIMIT_MEMLOCK, &limit) == 0);
    make_records_ahead();
    if (limit.rlim_cur < 8 * MIB || mlockall(MCL_FUTURE) != 0)
        skip("mlockall is not allowed");
    REQUIRE(realloc(touched(MIB), 3 * MIB));
    REQUIRE(status_field("VmLck") * KIB < 5 * MIB);
}

/* The kernel reports a page that cannot be read, where the program would crash. */
SCENARIO(blocks_end_at_a_guard_page)
{
    int ends[2];
    REQUIRE(pipe(ends) == 0);
    start_reclaimer();
    for (size_t size = max_u64(64 * KIB, 4 * heap_page_size()); size <= SIZE; size *= 4) {
        const char *const end = touched(size) + size;
        REQUIRE(write(ends[1], end - 1, 1) == 1);
        REQUIRE(write(ends[1], end, 1) == -1 && errno == EFAULT);
    }
}

/* The pool's map has no room for them all. */
SCENARIO(very_many_blocks_are_live)
{
    static char *blocks[17000];
    refuse_huge_pages();
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        REQUIRE(blocks[i] = malloc(MIB));
        pattern_fill(blocks[i], 64, i);
    }
    for (size_t i = 0; i < COUNT_OF(blocks); i += 23)
        REQUIRE(blocks[i] = realloc(blocks[i], 3 * MIB));
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        REQUIRE(pattern_holds(blocks[i], 64, i));
        free(blocks[i]);
    }
    malloc_trim(0);
    const size_t larger_pages = COUNT_OF(blocks) * ((size_t)getpagesize() - 4 * KIB);
    REQUIRE(peak_rss_bytes() < 200 * MIB + larger_pages * 9 / 8);
    REQUIRE(status_field("VmSize") * KIB < GIB);
}

static void *protect_own_page(void *page)
{
    for (;;) {
        REQUIRE(mprotect(page, 1, PROT_READ) == 0);
        sleep_for(100 * MICROSECOND);
    }
}

/* Some of the calls find the pool busy. */
SCENARIO(another_thread_protects_a_page_of_its_own)
{
    pthread_t thread;
    start_reclaimer();
    REQUIRE(pthread_create(&thread, NULL, protect_own_page, map_touched(4 * KIB)) == 0);
    char *blocks[8] = {0};
    uint64_t random = 1, bytes = 0;
    const uint64_t before = page_faults();
    for (int round = 0; round < 600; round++) {
        const size_t place = random_below(&random, 8), size = (1 + random_below(&random, 16)) * MIB;
        free(blocks[place]);
        blocks[place] = touched(size);
        bytes += size;
    }
    REQUIRE(page_faults() - before < bytes / (size_t)getpagesize() / 8);
}

static void guard_and_free(size_t index, void *unused)
{
    (void)unused;
    uint64_t random = index;
    const size_t page = (size_t)getpagesize();
    for (int round = 0; round < 1000; round++) {
        const size_t size = (1 + random_below(&random, 3)) * MIB;
        char *const block = touched(size);
        const uintptr_t inside = (uintptr_t)block + random_below(&random, size - 2 * page);
        if (random_below(&random, 2))
            REQUIRE(mprotect((void *)round_up(inside, page), page, PROT_NONE) == 0);
        free(block);
    }
}

SCENARIO(threads_free_blocks_with_guard_pages)
{
    start_reclaimer();
    run_threads(4, guard_and_free, NULL);
}

SCENARIO(block_loses_its_guard_page_and_grows_again)
{
    const size_t page = (size_t)getpagesize();
    char *block = touched(64 * MIB);
    REQUIRE(mprotect((void *)(round_up((uintptr_t)block + 64 * MIB, page) - 2 * page), page,
                     PROT_NONE) == 0);
    REQUIRE((block = realloc(block, 60 * MIB)) && (block = realloc(block, 64 * MIB)));
    REQUIRE(block[60 * MIB - 1] == 1);
    free(memset(block, 2, 64 * MIB));
}
