#include "keeper/filled.h"

#include <sys/resource.h>
#include <unistd.h>

#include "os/numbers.h"
#include "os/residency.h"

/* Samples are at the multiples of this. It is no power of two, as a program's stride may be. */
#define STRIDE (508 * KIB)
#define MOST_GLANCED_AT 16

static size_t first_sample(const char *start)
{
    return (STRIDE - (uintptr_t)start % STRIDE) % STRIDE;
}

static bool is_zero(const char *sample)
{
    return *(const volatile uint64_t *)(const void *)sample == 0;
}

bool filled_at_a_glance(const char *start, size_t size)
{
    const size_t step = STRIDE * (size / STRIDE / MOST_GLANCED_AT + 1);
    for (size_t offset = first_sample(start); offset < size; offset += step) {
        if (is_zero(start + offset))
            return false;
    }
    return true;
}

static size_t resident_prefix(const char *start, size_t size)
{
    struct residency_batch batch;
    for (size_t offset = 0; offset < size && residency_count(start + offset, size - offset, &batch);
         offset += batch.size) {
        if (batch.resident < batch.size - batch.size / 16)
            return offset + batch.leading;
    }
    return size;
}

static long faults_of_thread(void)
{
    struct rusage usage;
    return getrusage(RUSAGE_THREAD, &usage) == 0 ? usage.ru_minflt : 0;
}

/*
 * The kernel calls its page of zeros resident, and under seccomp it tells a process that has
 * changed user nothing. But a write to a page of one's own takes no fault.
 */
size_t filled_prefix(char *start, size_t size)
{
    const size_t resident = resident_prefix(start, size), page = (size_t)getpagesize();
    long faults = -1;
    for (size_t offset = first_sample(start); offset < resident; offset += STRIDE) {
        if (!is_zero(start + offset))
            continue;
        faults = faults < 0 ? faults_of_thread() : faults;
        *(volatile char *)(start + offset) = 1;
        if (faults_of_thread() != faults)
            return saturating_sub(offset, STRIDE) / page * page;
    }
    return resident;
}
