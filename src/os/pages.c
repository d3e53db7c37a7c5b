#include "os/pages.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

size_t page_size(void)
{
    return (size_t)getpagesize();
}

static bool advise(void *start, size_t size, int advice)
{
    const int saved = errno;
    const bool done = madvise(start, size, advice) == 0;
    errno = saved;
    return done;
}

void *pages_map(size_t size, size_t alignment)
{
    const int saved = errno;
    const size_t spare = alignment - page_size();
    char *const mapped = mmap(NULL, size + spare, PROT_READ | PROT_WRITE,
                              MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, PAGES_DESCRIPTOR, 0);
    errno = saved;
    if (mapped == MAP_FAILED)
        return NULL;
    /* The kernel maps downwards, so the highest place is the one that may join its neighbour. */
    const size_t after = ((uintptr_t)mapped + spare) % alignment;
    pages_unmap(mapped, spare - after);
    pages_unmap(mapped + spare - after + size, after);
    return mapped + spare - after;
}

void pages_unmap(void *start, size_t size)
{
    const int saved = errno;
    if (size > 0 && munmap(start, size) != 0)
        (void)pages_drop(start, size);
    errno = saved;
}

bool pages_drop(void *start, size_t size)
{
    return size == 0 || advise(start, size, MADV_DONTNEED);
}

bool pages_are_pinned(void *start, size_t size)
{
    /* On anonymous memory this does nothing but fail on locked pages. The libc wrapper is a
     * cancellation point, which malloc must not be. */
    const int saved = errno;
    const bool pinned = syscall(SYS_msync, start, size, MS_INVALIDATE) != 0 && errno == EBUSY;
    errno = saved;
    return pinned;
}

bool pages_can_offer(void)
{
    enum {
        UNKNOWN,
        PRESENT,
        MISSING
    };
    static atomic_int support;
    /* The kernel checks the advice before it sees that the range is empty. */
    if (atomic_load(&support) == UNKNOWN)
        atomic_store(&support, advise(NULL, 0, MADV_FREE) ? PRESENT : MISSING);
    return atomic_load(&support) == PRESENT;
}

bool pages_offer(void *start, size_t size)
{
    return advise(start, size, MADV_FREE);
}

bool pages_set_access(void *start, size_t size, bool accessible)
{
    const int saved = errno;
    const bool done = mprotect(start, size, accessible ? PROT_READ | PROT_WRITE : PROT_NONE) == 0;
    errno = saved;
    return done;
}

void pages_refuse_huge(void *start, size_t size)
{
    /* This fails only on a kernel that has no huge pages to refuse. */
    (void)advise(start, size, MADV_NOHUGEPAGE);
}
