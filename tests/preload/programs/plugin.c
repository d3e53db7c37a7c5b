/* A library that allocates as it is loaded and unloaded. Its constructor runs before all others. */
#include <malloc.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define LARGE ((size_t)40 << 20)

/* The constructor leaves these for the program to resize and free. */
char *plugin_blocks[4];

/* The usual kind of fork handlers, which hold a lock that the program takes too. */
pthread_mutex_t plugin_lock = PTHREAD_MUTEX_INITIALIZER;

static void before_fork(void)
{
    pthread_mutex_lock(&plugin_lock);
    free(malloc(20000));
}

static void after_fork(void)
{
    free(malloc(2 * LARGE));
    pthread_mutex_unlock(&plugin_lock);
}

__attribute__((constructor)) static void load(void)
{
    if (pthread_atfork(before_fork, after_fork, after_fork) != 0)
        abort();
    plugin_blocks[0] = malloc(LARGE);
    plugin_blocks[1] = calloc(1, 100);
    plugin_blocks[2] = realloc(malloc(1), 5000);
    plugin_blocks[3] = memalign(4096, 100);
    free(malloc(64));
    for (int i = 0; i < 4; i++)
        memcpy(plugin_blocks[i], "early", sizeof "early");
}

__attribute__((destructor)) static void unload(void)
{
    char *const block = malloc(LARGE);
    if (!block || write(STDOUT_FILENO, memcpy(block, "unloaded\n", 10), 9) != 9)
        abort();
    free(block);
}
