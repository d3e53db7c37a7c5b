#include "support/support.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

void fail_at(const char *file, int line, const char *condition)
{
    fprintf(stderr, "%s:%d: failed: %s (errno %d)\n", file, line, condition, errno);
    abort();
}

/* Some programs are built with -fno-builtin, where a memcpy of each word would be a call. */
typedef uint64_t unaligned_word __attribute__((aligned(1), may_alias));

static uint64_t pattern_word(uint64_t base, size_t offset)
{
    return (base + offset * UINT64_C(0x0101010101010101)) | 1;
}

void pattern_fill(void *data, size_t size, uint64_t seed)
{
    const uint64_t base = random_next(&seed);
    size_t offset = 0;
    for (; offset + 8 <= size; offset += 8)
        *(unaligned_word *)((char *)data + offset) = pattern_word(base, offset);
    if (offset < size)
        memcpy((char *)data + offset, &(uint64_t){pattern_word(base, offset)}, size - offset);
}

bool pattern_holds(const void *data, size_t size, uint64_t seed)
{
    const uint64_t base = random_next(&seed);
    uint64_t difference = 0;
    size_t offset = 0;
    for (; offset + 8 <= size; offset += 8)
        difference |=
            *(const unaligned_word *)((const char *)data + offset) ^ pattern_word(base, offset);
    const uint64_t last = pattern_word(base, offset);
    return difference == 0 &&
           (offset == size || memcmp((const char *)data + offset, &last, size - offset) == 0);
}

bool pattern_rebuild(void *data, size_t size, void *seed)
{
    pattern_fill(data, size, (uintptr_t)seed);
    return true;
}

purgeable_region *unlocked_region(size_t size, uint64_t seed)
{
    purgeable_region *const region = purgeable_region_create(size);
    REQUIRE(region);
    pattern_fill(purgeable_region_data(region), size, seed);
    purgeable_region_unlock(region);
    return region;
}

void configure(const char *name, const char *value)
{
    REQUIRE(purgeable_configure(name, value) == 0);
}

void configure_number(const char *name, uint64_t value)
{
    char text[24];
    snprintf(text, sizeof text, "%" PRIu64, value);
    configure(name, text);
}

uint64_t statistic(const char *name)
{
    uint64_t value;
    REQUIRE(purgeable_stat(name, &value) == 0);
    return value;
}

uint64_t cache_statistic(const purgeable_cache *cache, const char *name)
{
    uint64_t value;
    REQUIRE(purgeable_cache_stat(cache, name, &value) == 0);
    return value;
}

uint64_t status_field(const char *name)
{
    char text[8192], key[64];
    const int descriptor = open("/proc/thread-self/status", O_RDONLY | O_CLOEXEC);
    REQUIRE(descriptor >= 0);
    const ssize_t length = read(descriptor, text, sizeof text - 1);
    REQUIRE(length > 0);
    close(descriptor);
    text[length] = '\0';
    snprintf(key, sizeof key, "\n%s:", name);
    const char *const line = strstr(text, key);
    REQUIRE(line);
    return strtoull(line + strlen(key), NULL, 10);
}

uint64_t rss_lag(void)
{
    return 64 * ((uint64_t)getpagesize() - 4 * KIB);
}

/* Before Linux 6.2, a thread adds its faults to the count 64 at a time, or when it drops a page. */
void settle_rss(void)
{
    static char scratch[128 * KIB];
    if (rss_lag() == 0)
        return;
    const size_t size = (size_t)getpagesize();
    volatile char *const page = (char *)round_up((uintptr_t)scratch, size);
    const int saved = errno;
    *page = 1;
    (void)syscall(SYS_madvise, page, size, MADV_DONTNEED);
    errno = saved;
}

uint64_t rss_bytes(void)
{
    settle_rss();
    return status_field("VmRSS") * KIB;
}

uint64_t peak_rss_bytes(void)
{
    return status_field("VmHWM") * KIB;
}

void reset_peak_rss(void)
{
    settle_rss();
    const int descriptor = open("/proc/self/clear_refs", O_WRONLY | O_CLOEXEC);
    REQUIRE(descriptor >= 0 && write(descriptor, "5", 1) == 1);
    close(descriptor);
}

size_t mapping_count(void)
{
    FILE *const maps = fopen("/proc/thread-self/maps", "re");
    REQUIRE(maps);
    size_t count = 0;
    for (int character; (character = getc(maps)) != EOF;)
        count += character == '\n';
    fclose(maps);
    return count;
}

size_t resident_pages(const void *data, size_t size)
{
    const size_t page = (size_t)getpagesize();
    size_t count = 0;
    for (size_t offset = 0; offset < size; offset += page) {
        /* ENOMEM says that the address is not mapped. */
        unsigned char resident = 0;
        REQUIRE(mincore((char *)data + offset, page, &resident) == 0 || errno == ENOMEM);
        count += resident & 1;
    }
    return count;
}

bool page_out(const void *data, size_t size)
{
    const size_t lead = (uintptr_t)data % (size_t)getpagesize();
    return madvise((char *)data - lead, size + lead, MADV_PAGEOUT) == 0;
}

bool force_out(const void *address)
{
    const char *const page = (const char *)address - (uintptr_t)address % (size_t)getpagesize();
    /* A new page waits in a batch of the processor that touched it, out of reach of the others. */
    cpu_set_t allowed;
    REQUIRE(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
    for (size_t cpu = 0; cpu < CPU_SETSIZE && page_out(page, 1) && resident_pages(page, 1); cpu++) {
        cpu_set_t one;
        CPU_ZERO(&one);
        CPU_SET(cpu, &one);
        if (CPU_ISSET(cpu, &allowed) && sched_setaffinity(0, sizeof one, &one) == 0)
            (void)page_out(page, 1);
    }
    REQUIRE(sched_setaffinity(0, sizeof allowed, &allowed) == 0);
    return page_out(page, 1) && resident_pages(page, 1) == 0;
}

char *map_touched(size_t size)
{
    char *const memory =
        mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(memory != MAP_FAILED);
    memset(memory, 1, size);
    settle_rss();
    return memory;
}

void sleep_for(uint64_t nanoseconds)
{
    struct timespec left = clock_timespec(nanoseconds);
    while (nanosleep(&left, &left) != 0) {
    }
}

struct worker {
    pthread_t thread;
    size_t index;
    void (*body)(size_t index, void *context);
    void *context;
};

static void *work(void *argument)
{
    const struct worker *const worker = argument;
    worker->body(worker->index, worker->context);
    return NULL;
}

void run_threads(size_t count, void (*body)(size_t index, void *context), void *context)
{
    struct worker workers[64];
    REQUIRE(count <= COUNT_OF(workers));
    for (size_t i = 0; i < count; i++) {
        workers[i] = (struct worker){.index = i, .body = body, .context = context};
        REQUIRE(pthread_create(&workers[i].thread, NULL, work, &workers[i]) == 0);
    }
    for (size_t i = 0; i < count; i++)
        REQUIRE(pthread_join(workers[i].thread, NULL) == 0);
}
