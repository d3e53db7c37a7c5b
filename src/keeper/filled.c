#include "keeper/filled.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "keeper/kernel.h"
#include "os/numbers.h"
#include "os/residency.h"

/* The distance between samples is no power of two, as a program's own stride may be. */
#define MOST_STRIDE (508 * KIB)
#define LEAST_STRIDE (124 * KIB)
#define LEAST_SAMPLES 8
#ifndef MADV_POPULATE_WRITE
#define MADV_POPULATE_WRITE 23
#endif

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
 * changed user nothing. But a page of one's own takes no fault to be made writable. Asking for that
 * needs Linux 5.14. It fills a hole, perhaps with a huge page, so only one is passed over.
 */
size_t filled_prefix(char *start, size_t size)
{
    const size_t resident = resident_prefix(start, size), page = (size_t)getpagesize();
    const size_t stride =
        clamp_u64(saturating_sub(resident / LEAST_SAMPLES, page), LEAST_STRIDE, MOST_STRIDE) /
        page * page;
    long faults = resident > stride ? faults_of_thread() : 0;
    size_t hole = 0;
    for (size_t offset = stride; offset < resident; offset += stride) {
        if (kernel_madvise(start + offset, page, MADV_POPULATE_WRITE) != 0)
            break;
        const long before = faults;
        faults = faults_of_thread();
        if (faults != before && hole > 0)
            return hole - stride;
        hole = faults != before ? offset : hole;
    }
    return resident;
}
