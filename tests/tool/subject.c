/* A process for the command to look at. It obeys one order a line, and answers each with a line. */
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "support/support.h"

static void *obey_all(void *unused);

static long number(const char *text)
{
    return strtol(text, NULL, 10);
}

static long add_unlocked(char *mebibytes)
{
    return unlocked_region((size_t)number(mebibytes) * MIB, 1) != NULL;
}

static long add_locked(char *mebibytes)
{
    const size_t size = (size_t)number(mebibytes) * MIB;
    void *const data = purgeable_malloc(size);
    REQUIRE(data);
    pattern_fill(data, size, 1);
    return 1;
}

static void *blocks[1 << 16];
static size_t block_count;

/* "KIB COUNT": so many blocks from malloc. */
static long allocate_blocks(char *count, bool filled)
{
    const size_t size = (size_t)number(strsep(&count, " ")) * KIB;
    for (long i = number(count); i > 0; i--) {
        REQUIRE(block_count < COUNT_OF(blocks) && (blocks[block_count] = malloc(size)));
        memset(blocks[block_count++], 1, filled ? size : 0);
    }
    return 0;
}

static long add_blocks(char *words)
{
    return allocate_blocks(words, true);
}

static long add_untouched_blocks(char *words)
{
    return allocate_blocks(words, false);
}

static long free_blocks(char *count)
{
    for (long i = number(count); i > 0; i--)
        free(blocks[--block_count]);
    return 0;
}

static long trim_heap(char *pad)
{
    return malloc_trim((size_t)number(pad));
}

static long add_mapping(char *mebibytes, int sharing)
{
    const size_t size = (size_t)number(mebibytes) * MIB;
    void *const data = mmap(NULL, size, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
    REQUIRE(data != MAP_FAILED);
    memset(data, 1, size);
    return 0;
}

static long add_private_mapping(char *mebibytes)
{
    return add_mapping(mebibytes, MAP_PRIVATE);
}

static long add_shared_mapping(char *mebibytes)
{
    return add_mapping(mebibytes, MAP_SHARED);
}

/* Returns once the child has so much unlocked. It then idles for as long as its parent lives. */
static long add_worker(char *mebibytes)
{
    int ends[2];
    REQUIRE(pipe(ends) == 0);
    const pid_t child = fork();
    REQUIRE(child >= 0);
    if (child == 0) {
        REQUIRE(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0);
        REQUIRE(number(mebibytes) == 0 || add_unlocked(mebibytes));
        REQUIRE(write(ends[1], "", 1) == 1);
        for (;;)
            pause();
    }
    REQUIRE(read(ends[0], mebibytes, 1) == 1);
    close(ends[0]);
    close(ends[1]);
    return child;
}

static long read_statistic(char *name)
{
    return (long)statistic(name);
}

static long set(char *value)
{
    const char *const name = strsep(&value, " ");
    return purgeable_configure(name, value);
}

static long set_dumpable(char *flag)
{
    return prctl(PR_SET_DUMPABLE, number(flag));
}

static long close_descriptors(char *first)
{
    for (int descriptor = (int)number(first); descriptor < 256; descriptor++)
        close(descriptor);
    return 0;
}

/* The child takes the orders from here on, and the parent waits for it to end. */
static long fork_child(char *unused)
{
    int ends[2];
    REQUIRE(pipe(ends) == 0);
    const pid_t child = fork();
    REQUIRE(child >= 0);
    if (child == 0)
        return getpid();
    close(ends[1]);
    _exit((int)read(ends[0], unused, 1));
}

static long end_main_thread(char *unused)
{
    pthread_t heir;
    puts("0");
    REQUIRE(pthread_create(&heir, NULL, obey_all, unused) == 0);
    pthread_exit(NULL);
}

/* The name is in hexadecimal. The cache gets one entry, one hit and two misses. */
static long add_cache(char *digits)
{
    char name[PURGEABLE_CACHE_MAX_NAME + 1] = "";
    for (size_t i = 0; digits[2 * i]; i++)
        name[i] = (char)strtol((char[]){digits[2 * i], digits[2 * i + 1], '\0'}, NULL, 16);
    purgeable_cache *const cache = purgeable_cache_create(name);
    purgeable_ref ref;
    REQUIRE(cache && purgeable_cache_put(cache, "key", 3, "value", 5, 7) == 0);
    REQUIRE(purgeable_cache_get(cache, "key", 3, &ref));
    purgeable_cache_release(&ref);
    return purgeable_cache_get(cache, "a", 1, &ref) + purgeable_cache_get(cache, "b", 1, &ref);
}

static long add_empty_caches(char *count)
{
    for (long i = number(count); i > 0; i--)
        REQUIRE(purgeable_cache_create("empty"));
    return 0;
}

static void announce(void *line)
{
    puts(line);
}

/* When the object is destroyed, that is said on stdout, which the watcher does not have. */
static long add_object(char *mebibytes)
{
    static char line[] = "destroyed";
    purgeable_object_type *const type = purgeable_object_type_create(announce);
    return purgeable_cache_put_object(purgeable_cache_create("objects"), "key", 3, line,
                                      (size_t)number(mebibytes) * MIB, type, 0);
}

static const struct {
    const char *name;
    long (*obey)(char *argument);
} orders[] = {
    {"unlocked", add_unlocked},     {"locked", add_locked},
    {"stat", read_statistic},       {"set", set},
    {"dumpable", set_dumpable},     {"close", close_descriptors},
    {"fork", fork_child},           {"end_main", end_main_thread},
    {"cache", add_cache},           {"empty_caches", add_empty_caches},
    {"object", add_object},         {"blocks", add_blocks},
    {"free", free_blocks},          {"untouched", add_untouched_blocks},
    {"malloc_trim", trim_heap},     {"private", add_private_mapping},
    {"shared", add_shared_mapping}, {"worker", add_worker},
};

static void *obey_all(void *unused)
{
    for (char line[1024]; fgets(line, sizeof line, stdin);) {
        char *argument = line;
        line[strcspn(line, "\n")] = '\0';
        const char *const name = strsep(&argument, " ");
        size_t i = 0;
        while (strcmp(name, orders[i].name) != 0)
            REQUIRE(++i < COUNT_OF(orders));
        printf("%ld\n", orders[i].obey(argument));
    }
    return unused;
}

int main(int count, char **arguments)
{
    setvbuf(stdout, NULL, _IOLBF, 0);
    if (count > 1)
        prctl(PR_SET_NAME, arguments[1]);
    printf("%d\n", (int)getpid());
    obey_all(NULL);
    return 0;
}
