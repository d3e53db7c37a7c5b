/*
 * Work on which keeping freed pages could lose, for whichever malloc is preloaded. The caller
 * takes the time and the peak. The prefork server prints its own, since it is many processes.
 */
#include <inttypes.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "support/support.h"

static char *filled(size_t size)
{
    char *const block = malloc(size);
    REQUIRE(block);
    return memset(block, 1, size);
}

/* So many bytes in blocks of `least` to `most`, chained through their first word. */
static void *build(size_t bytes, size_t least, size_t most, uint64_t *seed)
{
    void *chain = NULL;
    for (size_t held = 0, size; held < bytes; held += size) {
        size = least + random_below(seed, most - least + 1);
        void **const block = (void **)filled(size);
        *block = chain;
        chain = block;
    }
    return chain;
}

static void demolish(void *chain)
{
    while (chain) {
        void *const next = *(void **)chain;
        free(chain);
        chain = next;
    }
}

static char *grown_to(size_t final_size, size_t step)
{
    char *buffer = NULL;
    for (size_t size = 0; size < final_size; size += step) {
        buffer = realloc(buffer, size + step);
        REQUIRE(buffer);
        memset(buffer + size, 1, step);
    }
    return buffer;
}

static void growth(void)
{
    free(grown_to(300 * MIB, 64 * KIB));
}

/* The steps are 32 to 256 KiB. */
static void regrowth(void)
{
    uint64_t seed = 1;
    for (int round = 0; round < 4000; round++) {
        const size_t step = 32 * KIB << round % 4;
        free(grown_to(MIB + random_below(&seed, 7 * MIB), step));
    }
}

static void grow_buffers(size_t index, void *unused)
{
    (void)unused;
    char *buffers[4] = {0};
    uint64_t seed = index;
    for (int round = 0; round < 24; round++) {
        char **const slot = &buffers[random_below(&seed, COUNT_OF(buffers))];
        free(*slot);
        *slot = grown_to(2 * MIB + random_below(&seed, 18 * MIB), 64 * KIB);
    }
}

static void growths(void)
{
    run_threads(8, grow_buffers, NULL);
}

enum {
    STAGES = 8,
    BUFFERS = 96
};

static sem_t turns[STAGES];
static char *in_hand;

/* Each thread in a ring makes the next buffer while it reads and frees the last one's. */
static void pass_on(size_t stage, void *seed)
{
    for (int round = 0; round < BUFFERS / STAGES; round++) {
        sem_wait(&turns[stage]);
        char *const next = filled(8 * MIB + random_below(seed, 56 * MIB));
        free(in_hand);
        in_hand = next;
        sem_post(&turns[(stage + 1) % STAGES]);
    }
}

static void passing(void)
{
    uint64_t seed = 1;
    for (unsigned stage = 0; stage < STAGES; stage++)
        sem_init(&turns[stage], 0, stage == 0);
    run_threads(STAGES, pass_on, &seed);
}

static void small_phase(size_t unused, void *seed)
{
    (void)unused;
    demolish(build(200 * MIB, 32, 2 * KIB, seed));
}

/* Large buffers, small objects, the same on another thread, buffers again, and a plain mapping. */
static void phases(void)
{
    uint64_t seed = 1;
    demolish(build(200 * MIB, 4 * MIB, 16 * MIB, &seed));
    small_phase(0, &seed);
    run_threads(1, small_phase, &seed);
    demolish(build(200 * MIB, 40 * MIB, 40 * MIB, &seed));
    REQUIRE(munmap(map_touched(200 * MIB), 200 * MIB) == 0);
}

static unsigned idle_seconds;

static uint64_t proportional_bytes(pid_t process)
{
    char path[64], line[128];
    snprintf(path, sizeof path, "/proc/%d/smaps_rollup", process);
    FILE *const file = fopen(path, "re");
    REQUIRE(file);
    uint64_t bytes = 0;
    while (fgets(line, sizeof line, file)) {
        if (strncmp(line, "Pss:", 4) == 0)
            bytes = strtoull(line + 4, NULL, 10) * KIB;
    }
    fclose(file);
    return bytes;
}

/* One request in fifty has a large body. */
static void serve(uint64_t seed)
{
    for (int request = 0; request < 1000; request++) {
        void *const objects = build(100 * KIB, 16, KIB, &seed);
        free(filled(request % 50 ? 64 * KIB : MIB + random_below(&seed, 7 * MIB)));
        demolish(objects);
    }
}

/*
 * The master loads its configuration twice, as in a reload, and forks workers. Prints what all of
 * them hold once the requests have been served, with shared pages counted once.
 */
static void prefork(void)
{
    uint64_t seed = 1;
    void *const old = build(60 * MIB, 32, 4 * KIB, &seed);
    free(filled(80 * MIB));
    void *const configuration = build(60 * MIB, 32, 4 * KIB, &seed);
    demolish(old);

    pid_t workers[8];
    int served[2], dismissal[2];
    char byte = 0;
    REQUIRE(pipe(served) == 0 && pipe(dismissal) == 0);
    for (size_t i = 0; i < COUNT_OF(workers); i++) {
        REQUIRE((workers[i] = fork()) >= 0);
        if (workers[i] == 0) {
            close(dismissal[1]);
            serve(i);
            _exit(write(served[1], &byte, 1) != 1 || read(dismissal[0], &byte, 1) != 0);
        }
    }
    for (size_t i = 0; i < COUNT_OF(workers); i++)
        REQUIRE(read(served[0], &byte, 1) == 1);
    sleep(idle_seconds);
    uint64_t total = proportional_bytes(getpid());
    for (size_t i = 0; i < COUNT_OF(workers); i++)
        total += proportional_bytes(workers[i]);
    printf("%" PRIu64 "\n", total);
    close(dismissal[1]);
    while (wait(NULL) > 0) {
    }
    demolish(configuration);
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*run)(void);
    } works[] = {{"growth", growth},   {"regrowth", regrowth}, {"growths", growths},
                 {"passing", passing}, {"phases", phases},     {"prefork", prefork}};
    idle_seconds = argc == 3 ? (unsigned)strtoul(argv[2], NULL, 10) : 0;
    for (size_t i = 0; argc >= 2 && i < COUNT_OF(works); i++) {
        if (strcmp(argv[1], works[i].name) == 0) {
            works[i].run();
            return 0;
        }
    }
    fprintf(stderr,
            "usage: losses growth|regrowth|growths|passing|phases|prefork [IDLE_SECONDS]\n");
    return 2;
}
