/* malloc at the awkward moments of a process's life. The test puts plugin.so in the directory. */
#include <dlfcn.h>

#include "scenario.h"

static void finish_blocks(char **blocks)
{
    REQUIRE(blocks);
    for (int i = 0; i < 4; i++) {
        char *const block = realloc(blocks[i], 10000);
        REQUIRE(block && strcmp(block, "early") == 0);
        free(block);
    }
}

SCENARIO(malloc_before_the_constructor)
{
    finish_blocks(dlsym(RTLD_DEFAULT, "plugin_blocks"));
    start_reclaimer();
}

static void fork_or_grow(size_t index, void *lock)
{
    if (index == 1) {
        sleep_for(100 * MILLISECOND);
        enlarge_heap();
        pthread_mutex_unlock(lock);
        return;
    }
    const pid_t child = fork();
    if (child == 0)
        _exit(0);
    REQUIRE(succeeds(child));
}

/* The plug-in registered its handlers before anything had called malloc. While the fork waits for
 * its lock, the other thread starts the library's. */
SCENARIO(fork_handlers_are_older_than_the_constructor)
{
    pthread_mutex_t *const lock = dlsym(RTLD_DEFAULT, "plugin_lock");
    REQUIRE(lock && pthread_mutex_lock(lock) == 0);
    run_threads(2, fork_or_grow, lock);
}

SCENARIO(malloc_inside_dlopen)
{
    void *const plugin = dlopen("./plugin.so", RTLD_NOW);
    REQUIRE(plugin && thread_count() == 2);
    finish_blocks(dlsym(plugin, "plugin_blocks"));
    REQUIRE(dlclose(plugin) == 0);
}

static pthread_key_t key;
static _Atomic int destructor_calls;

/* It asks to be called again, so that it also runs after jemalloc's own destructor. */
static void destroy(void *block)
{
    free(block);
    spike(MIB);
    enlarge_heap();
    if (++destructor_calls % 3 != 0)
        REQUIRE(pthread_setspecific(key, malloc(100)) == 0);
}

static void set_key(size_t index, void *unused)
{
    (void)unused;
    REQUIRE(pthread_setspecific(key, malloc(index + 1)) == 0);
}

SCENARIO(malloc_in_thread_exit_destructors)
{
    REQUIRE(pthread_key_create(&key, destroy) == 0);
    for (int round = 0; round < 4; round++)
        run_threads(1, set_key, NULL);
    REQUIRE(destructor_calls == 12);
}

/* exit flushes the streams last of all, after every handler and destructor. */
static ssize_t write_late(void *cookie, const char *data, size_t size)
{
    (void)cookie;
    spike(48 * MIB);
    return write(STDOUT_FILENO, data, size);
}

SCENARIO(malloc_after_exit_handlers)
{
    FILE *const stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_late});
    REQUIRE(stream && fputs("late\n", stream) >= 0);
}

SCENARIO(exit_during_reclaim)
{
    keep_reclaiming();
    sleep_for((uint64_t)(getpid() % 30) * MILLISECOND);
    printf("done\n");
}
