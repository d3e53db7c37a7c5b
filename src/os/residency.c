#include "os/residency.h"

#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "os/numbers.h"
#include "os/seccomp.h"

#define PAGEMAP_PRESENT_BIT 63
#define PAGEMAP_EXCLUSIVE_BIT 56

/* libc's wrappers for these calls are cancellation points. */
static bool read_pagemap(const void *start, size_t pages, uint64_t *entries)
{
    const long file =
        syscall(SYS_openat, AT_FDCWD, "/proc/thread-self/pagemap", O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return false;
    const size_t offset = (uintptr_t)start / (size_t)getpagesize() * sizeof *entries;
    const size_t size = pages * sizeof *entries;
    const bool whole = syscall(SYS_pread64, file, entries, size, offset) == (long)size;
    syscall(SYS_close, file);
    return whole;
}

static bool ask_pagemap(const void *start, size_t pages, unsigned char *resident)
{
    uint64_t entries[RESIDENCY_BATCH];
    const bool whole = read_pagemap(start, pages, entries);
    for (size_t i = 0; whole && i < pages; i++)
        resident[i] = (unsigned char)(entries[i] >> PAGEMAP_PRESENT_BIT);
    return whole;
}

bool residency_read(const void *start, size_t pages, unsigned char resident[RESIDENCY_BATCH])
{
    const int saved = errno;
    const bool known = seccomp_is_filtering()
                           ? ask_pagemap(start, pages, resident)
                           : mincore((void *)start, pages * (size_t)getpagesize(), resident) == 0;
    errno = saved;
    return known;
}

bool residency_count(const void *start, size_t size, struct residency_batch *batch)
{
    const size_t page = (size_t)getpagesize();
    unsigned char resident[RESIDENCY_BATCH] = {0};
    *batch = (struct residency_batch){.size = min_u64(size, RESIDENCY_BATCH * page)};
    if (!residency_read(start, batch->size / page, resident))
        return false;
    for (size_t i = 0; i < batch->size / page; i++) {
        batch->resident += (resident[i] & 1) * page;
        if (batch->resident == (i + 1) * page)
            batch->leading = batch->resident;
    }
    return true;
}

bool residency_is_shared(const void *address)
{
    const int saved = errno;
    uint64_t entry;
    const bool known = read_pagemap(address, 1, &entry);
    errno = saved;
    return known && entry >> PAGEMAP_PRESENT_BIT && !(entry >> PAGEMAP_EXCLUSIVE_BIT & 1);
}
