/* A program with 40 early thread keys, whose own malloc holds its lock across a fork. */
#include "scenario.h"

#define HEADER 16

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static bool registers_at_first_use;

static void enter(void)
{
    pthread_mutex_lock(&lock);
}

static void leave(void)
{
    pthread_mutex_unlock(&lock);
}

/* No byte is used twice, so every block is zero. */
static void *take(size_t size)
{
    static _Alignas(HEADER) char heap[16 * MIB];
    static size_t used;
    enter();
    if (used == 0 && registers_at_first_use)
        REQUIRE(pthread_atfork(enter, leave, leave) == 0);
    char *const block = heap + used;
    used += HEADER + (size + HEADER - 1) / HEADER * HEADER;
    REQUIRE(used <= sizeof heap);
    leave();
    return (char *)memcpy(block, &size, sizeof size) + HEADER;
}

void *malloc(size_t size)
{
    return take(size);
}

void *calloc(size_t count, size_t size)
{
    return take(count * size);
}

void *realloc(void *ptr, size_t size)
{
    size_t old_size;
    if (!ptr)
        return take(size);
    memcpy(&old_size, (char *)ptr - HEADER, sizeof old_size);
    return memcpy(take(size), ptr, min_u64(old_size, size));
}

void free(void *ptr)
{
    (void)ptr;
}

static void make_keys(int argc, char **argv)
{
    for (int i = 0; i < 40; i++)
        REQUIRE(pthread_key_create(&(pthread_key_t){0}, NULL) == 0);
    registers_at_first_use = argc > 1 && strstr(argv[1], "first_use");
    if (registers_at_first_use)
        (void)take(1);
}

__attribute__((used, section(".preinit_array"))) static void (*const early)(int,
                                                                            char **) = make_keys;

/* The child must end with its only thread, although the library's is there. */
static void fork_and_wait(size_t index, void *unused)
{
    (void)index, (void)unused;
    const pid_t child = fork();
    if (child == 0) {
        REQUIRE(purgeable_malloc(1) && thread_count() > 1);
        pthread_exit(NULL);
    }
    REQUIRE(succeeds(child));
}

SCENARIO(handlers_from_first_use)
{
    fork_and_wait(0, NULL);
    run_threads(1, fork_and_wait, NULL);
}

SCENARIO(handlers_from_main)
{
    REQUIRE(pthread_atfork(enter, leave, leave) == 0);
    handlers_from_first_use();
}
