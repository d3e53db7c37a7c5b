/* Where the system gives huge pages to all memory, the heap takes no more of them than glibc's. */
#include <semaphore.h>

#include "scenario.h"

static void need_them_unasked(void)
{
    char modes[64] = "";
    FILE *const file = fopen("/sys/kernel/mm/transparent_hugepage/enabled", "r");
    if (!file || !fgets(modes, sizeof modes, file) || !strstr(modes, "[always]"))
        skip("transparent huge pages are not in always mode");
    fclose(file);
}

static uint64_t huge_bytes(void)
{
    char line[128];
    uint64_t kibibytes = 0;
    FILE *const file = fopen("/proc/self/smaps_rollup", "r");
    REQUIRE(file);
    while (fgets(line, sizeof line, file)) {
        if (strncmp(line, "AnonHugePages:", strlen("AnonHugePages:")) == 0)
            kibibytes = strtoull(strchr(line, ':') + 1, NULL, 10);
    }
    fclose(file);
    return kibibytes * KIB;
}

static void *allocate_and_idle(void *finished)
{
    (void)chain_of(64 * KIB, 256);
    sem_post(finished);
    pause();
    return NULL;
}

/* The test gives each an arena. A stack may get a huge page by chance, as under glibc. */
SCENARIO(threads_take_no_huge_pages)
{
    static sem_t finished;
    need_them_unasked();
    REQUIRE(sem_init(&finished, 0, 0) == 0);
    for (int i = 0; i < 32; i++) {
        pthread_t thread;
        REQUIRE(pthread_create(&thread, NULL, allocate_and_idle, &finished) == 0);
        REQUIRE(sem_wait(&finished) == 0);
    }
    REQUIRE(huge_bytes() <= 8 * MIB);
}

SCENARIO(only_blocks_that_waste_little_get_huge_pages)
{
    need_them_unasked();
    const uint64_t before = huge_bytes();
    (void)chain_of(16 * MIB, 512);
    (void)chain_of(32 * MIB, 8 * MIB + 4 * KIB);
    /* The stack of the library's thread may have one. */
    REQUIRE(huge_bytes() <= before + 2 * MIB);
    (void)touched(8 * MIB);
    REQUIRE(huge_bytes() > before + 2 * MIB);
}

/* The test has set heap_huge_pages. */
SCENARIO(small_blocks_get_huge_pages)
{
    need_them_unasked();
    (void)chain_of(16 * MIB, 512);
    REQUIRE(huge_bytes() >= 8 * MIB);
}
