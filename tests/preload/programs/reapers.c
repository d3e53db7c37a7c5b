/* Threads that free and have never allocated, some of them after their destructors. */
#include <limits.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "scenario.h"

#define SIZE (16 * MIB)

static void *free_all(void *blocks)
{
    for (void **block = blocks; *block; block++)
        free(*block);
    return NULL;
}

/* As one that reaps the stacks of others. */
SCENARIO(thread_that_never_allocates_frees_changed_blocks)
{
    static void *blocks[101];
    start_reclaimer();
    for (size_t count = 1; count <= 100; count *= 10) {
        for (size_t i = 0; i < count; i++) {
            blocks[i] = valloc(i % 8 == 7 ? 2 * MIB : 256 * KIB);
            REQUIRE(mprotect(blocks[i], (size_t)getpagesize(), PROT_NONE) == 0);
        }
        const size_t before = mallinfo2().uordblks;
        pthread_t thread;
        REQUIRE(pthread_create(&thread, NULL, free_all, blocks) == 0);
        REQUIRE(pthread_join(thread, NULL) == 0);
        free(touched(SIZE));
        REQUIRE(count < 100 || mallinfo2().uordblks < before - 40 * MIB);
        for (size_t i = 0; i < 2 * count; i++)
            (void)touched(256 * KIB);
    }
}

/* Only a raw call blocks every signal, as glibc does in a thread that is ending. */
static void *free_as_if_ending(void *block)
{
    REQUIRE(syscall(SYS_rt_sigprocmask, SIG_BLOCK, &(uint64_t){UINT64_MAX}, NULL, 8) == 0);
    free(block);
    return NULL;
}

static void free_on_a_new_thread(void *block)
{
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, free_as_if_ending, block) == 0);
    REQUIRE(pthread_join(thread, NULL) == 0);
}

SCENARIO(ending_thread_frees_a_changed_block)
{
    const size_t page = (size_t)getpagesize();
    for (size_t size = 256 * KIB; size <= 4 * MIB; size *= 4) {
        char *const block = valloc(size);
        REQUIRE(mprotect(block + size - page, page, PROT_NONE) == 0);
        free_on_a_new_thread(block);
        for (int i = 0; i < 4; i++)
            (void)touched(size);
    }
}

/* A hole would be taken for the child's next mapping, and for a block too. */
SCENARIO(child_has_no_hole_where_a_new_thread_has_freed)
{
    const size_t size = 512 * KIB;
    char *const block = valloc(size);
    REQUIRE(madvise(block, size, MADV_DONTFORK) == 0);
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, free_all, (void *[]){block, NULL}) == 0);
    REQUIRE(pthread_join(thread, NULL) == 0);
    const pid_t child = fork();
    if (child == 0)
        _exit(msync(block, size, MS_ASYNC) != 0);
    REQUIRE(succeeds(child));
}

static pthread_key_t last_key;
static void (*in_the_last_round)(void *);

static void wait_for_the_last_round(void *block)
{
    static _Thread_local int rounds;
    if (++rounds < PTHREAD_DESTRUCTOR_ITERATIONS)
        REQUIRE(pthread_setspecific(last_key, block) == 0);
    else
        in_the_last_round(block);
}

static void *leave_to_destructor(void *block)
{
    REQUIRE(pthread_setspecific(last_key, block) == 0);
    return NULL;
}

/* If jemalloc took a thread on and never let go, it would fault on that thread's stack. */
static void end_threads_with(void (*last_call)(void *), void *const blocks[], size_t count)
{
    in_the_last_round = last_call;
    REQUIRE(pthread_key_create(&last_key, wait_for_the_last_round) == 0);
    pthread_attr_t attributes;
    REQUIRE(pthread_attr_init(&attributes) == 0);
    for (size_t i = 0; i < count; i++) {
        char *const stack = map_touched(MIB);
        pthread_t thread;
        REQUIRE(pthread_attr_setstack(&attributes, stack, MIB) == 0);
        REQUIRE(pthread_create(&thread, &attributes, leave_to_destructor, blocks[i]) == 0);
        REQUIRE(pthread_join(thread, NULL) == 0 && mprotect(stack, MIB, PROT_NONE) == 0);
    }
    REQUIRE(mallinfo2().arena > 0);
}

SCENARIO(thread_frees_only_in_its_last_destructor)
{
    const size_t page = (size_t)getpagesize();
    void *blocks[32];
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        blocks[i] = valloc(page);
        REQUIRE(mprotect(valloc(page), page, PROT_NONE) == 0);
    }
    end_threads_with(free, blocks, COUNT_OF(blocks));
}

static void replace(void *block)
{
    free(block);
    free(touched(512 * KIB));
}

SCENARIO(thread_allocates_only_in_its_last_destructor)
{
    void *blocks[8];
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = malloc(100);
    end_threads_with(replace, blocks, COUNT_OF(blocks));
}

static void *wait_for_all(void *barrier)
{
    if (barrier)
        (void)pthread_barrier_wait(barrier);
    return NULL;
}

static pthread_t start_on_stack(size_t size, int detach_state, pthread_barrier_t *barrier)
{
    pthread_attr_t attributes;
    pthread_t thread;
    REQUIRE(pthread_attr_init(&attributes) == 0 &&
            pthread_attr_setstacksize(&attributes, size) == 0 &&
            pthread_attr_setdetachstate(&attributes, detach_state) == 0);
    REQUIRE(pthread_create(&thread, &attributes, wait_for_all, barrier) == 0);
    return thread;
}

/* A long stack pushes all others out of glibc's cache, whose records its thread frees as it ends.
 */
static void trim_stack_cache_late(bool among_guards)
{
    static pthread_t threads[290];
    const size_t page = (size_t)getpagesize();
    pthread_barrier_t barrier;
    REQUIRE(pthread_barrier_init(&barrier, NULL, COUNT_OF(threads)) == 0);
    for (int round = 0; round < 6; round++) {
        for (size_t i = 0; i < COUNT_OF(threads); i++) {
            threads[i] = start_on_stack(128 * KIB, PTHREAD_CREATE_JOINABLE, &barrier);
            REQUIRE(!among_guards || i % 8 != 0 || mprotect(valloc(page), page, PROT_NONE) == 0);
        }
        for (size_t i = 0; i < COUNT_OF(threads); i++)
            REQUIRE(pthread_join(threads[i], NULL) == 0);
        (void)start_on_stack(48 * MIB, PTHREAD_CREATE_DETACHED, NULL);
        usleep(20000);
        free(touched(SIZE));
    }
    REQUIRE(mallinfo2().arena > 0);
}

SCENARIO(ending_thread_frees_beside_guard_pages)
{
    trim_stack_cache_late(true);
}

SCENARIO(ending_thread_frees_many_blocks)
{
    trim_stack_cache_late(false);
}

static pthread_barrier_t all_started;

static void *free_with_the_others(void *block)
{
    (void)pthread_barrier_wait(&all_started);
    free(block);
    return NULL;
}

SCENARIO(many_threads_that_never_allocate_free_one_each)
{
    static pthread_t threads[300];
    REQUIRE(pthread_barrier_init(&all_started, NULL, COUNT_OF(threads)) == 0);
    for (size_t i = 0; i < COUNT_OF(threads); i++) {
        char *const block = valloc(256 * KIB);
        REQUIRE(mprotect(block, 1, PROT_NONE) == 0);
        REQUIRE(pthread_create(&threads[i], NULL, free_with_the_others, block) == 0);
    }
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        REQUIRE(pthread_join(threads[i], NULL) == 0);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        (void)touched(256 * KIB);
}
