/* Freed memory where no thread of the library's can get at it, or none runs. */
#include <semaphore.h>

#include "scenario.h"

#define LOAD (96 * MIB)

static void require_child_returns(size_t block_size)
{
    void *const chain = chain_of(LOAD, block_size);
    const pid_t child = fork();
    if (child == 0) {
        free_chain(chain);
        _exit(thread_count() != 1 || rss_bytes() > 24 * MIB);
    }
    REQUIRE(succeeds(child));
    free_chain(chain);
    malloc_trim(0);
}

SCENARIO(child_frees_what_its_parent_loaded)
{
    for (size_t size = 128; size <= 32 * MIB; size *= 8)
        require_child_returns(size);
}

static void *middling[120];

static void free_share(size_t index, void *unused)
{
    (void)unused;
    for (size_t i = index; i < COUNT_OF(middling); i += 4)
        free(middling[i]);
}

SCENARIO(child_shrinks_blocks_or_frees_them_on_new_threads)
{
    for (size_t i = 0; i < COUNT_OF(middling); i++)
        middling[i] = touched(800 * KIB);
    for (size_t size = 0; size <= 20 * KIB; size += 10 * KIB) {
        const pid_t child = fork();
        if (child == 0 && size == 0)
            run_threads(4, free_share, NULL);
        for (size_t i = 0; child == 0 && size > 0 && i < COUNT_OF(middling); i++)
            REQUIRE(middling[i] = realloc(middling[i], size));
        if (child == 0)
            _exit(rss_bytes() > 32 * MIB);
        REQUIRE(succeeds(child));
    }
}

/* The child never calls malloc, and the parent's pages are not made copy-on-write. */
SCENARIO(child_does_not_keep_its_parents_freed_pages)
{
    char *const buffer = touched(LOAD);
    spike_in(LOAD, 512);
    free(buffer);
    /* A late look sees jemalloc's records of the small blocks as growth, and gives up as much. */
    const size_t slack = LOAD / 6;
    REQUIRE(rss_bytes() > 2 * LOAD - slack);
    const pid_t child = fork();
    if (child == 0)
        _exit(rss_bytes() > 24 * MIB);
    REQUIRE(succeeds(child) && rss_bytes() > 2 * LOAD - slack);
    const uint64_t before = page_faults();
    free(touched(LOAD));
    REQUIRE(page_faults() - before < slack / (size_t)getpagesize());
}

/* Each size is used once, so glibc would return it. */
SCENARIO(small_heap_returns_what_it_frees)
{
    const uint64_t before = rss_bytes();
    for (size_t size = 256; size <= 16 * MIB; size *= 256) {
        const pid_t child = fork();
        if (child == 0) {
            spike_in(16 * MIB, size);
            _exit(thread_count() != 1 || rss_bytes() > before + 4 * MIB);
        }
        REQUIRE(succeeds(child));
    }
}

SCENARIO(small_heap_keeps_what_it_needs_again_and_again)
{
    for (size_t size = 512; size <= 8 * MIB; size *= 128) {
        for (int round = 0; round < 4; round++)
            spike_in(8 * MIB, size);
        const uint64_t before = page_faults();
        spike_in(8 * MIB, size);
        REQUIRE(page_faults() - before < 500 && thread_count() == 1);
    }
}

/* The test has turned the thread off. */
SCENARIO(large_heap_returns_what_it_frees)
{
    for (size_t size = 256; size <= LOAD; size *= 64) {
        spike_in(LOAD, size);
        REQUIRE(rss_bytes() < 24 * MIB);
    }
}

static sem_t finished;

static void *work_and_idle(void *batch)
{
    void *blocks[128] = {0};
    uint64_t seed = (uintptr_t)&batch;
    for (int step = 0; step < 1000; step++) {
        void **const slot = &blocks[random_below(&seed, (uintptr_t)batch)];
        free(*slot);
        *slot = touched(KIB + random_below(&seed, 31 * KIB));
    }
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        free(blocks[i]);
    sem_post(&finished);
    pause();
    return NULL;
}

/* With jemalloc's own caches they would hold about 140 MiB, and 650. */
static void leave_idle_threads(uintptr_t batch)
{
    REQUIRE(sem_init(&finished, 0, 0) == 0);
    for (int i = 0; i < 300; i++) {
        pthread_t thread;
        REQUIRE(pthread_create(&thread, NULL, work_and_idle, (void *)batch) == 0);
        REQUIRE(sem_wait(&finished) == 0);
    }
    malloc_trim(0);
    REQUIRE(status_field("RssAnon") * KIB < 56 * MIB);
}

SCENARIO(threads_go_idle_after_using_a_few_blocks)
{
    leave_idle_threads(4);
}

SCENARIO(threads_go_idle_after_using_many_blocks)
{
    leave_idle_threads(128);
}
