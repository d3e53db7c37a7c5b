#include "keeper/kernel.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

void *kernel_mmap(void *address, size_t size, int protection, int flags, int descriptor,
                  off_t offset)
{
    return (void *)syscall(SYS_mmap, address, size, (long)protection, (long)flags, (long)descriptor,
                           offset);
}

int kernel_madvise(void *start, size_t size, int advice)
{
    const int saved = errno;
    const long result = syscall(SYS_madvise, start, size, (long)advice);
    errno = saved;
    return (int)result;
}

void kernel_unmap(void *start, size_t size)
{
    const int saved = errno;
    if (syscall(SYS_munmap, start, size) != 0)
        (void)kernel_madvise(start, size, MADV_DONTNEED);
    errno = saved;
}

/*
 * Most kernels move only part of one mapping, and find that out after they have unmapped the
 * destination, where another thread could then map something. Asking to grow in place gets the
 * same verdict and does no harm.
 */
static bool is_one_mapping(char *start, size_t size)
{
    const size_t page = (size_t)getpagesize();
    if (syscall(SYS_mremap, start, size, size + page, 0L) == -1)
        return errno == ENOMEM;
    kernel_unmap(start + size, page);
    return true;
}

bool kernel_renew(void *start, size_t size)
{
    const int saved = errno;
    const bool renewed = kernel_mmap(start, size, PROT_READ | PROT_WRITE,
                                     MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == start;
    errno = saved;
    return renewed;
}

void kernel_unprotect(void *start, size_t size)
{
    const int saved = errno;
    (void)syscall(SYS_mprotect, start, size, (long)(PROT_READ | PROT_WRITE));
    errno = saved;
}

/* This advice is refused for a locked mapping, and otherwise only ages a page. */
bool kernel_is_unlocked(char *start)
{
    return kernel_madvise(start, (size_t)getpagesize(), MADV_COLD) == 0;
}

bool kernel_map_at(char *start, size_t size, int protection)
{
    const int saved = errno;
    char *const mapped = kernel_mmap(start, size, protection,
                                     MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
    /* Before Linux 4.17 the address is only a hint. */
    if (mapped != MAP_FAILED && mapped != start)
        kernel_unmap(mapped, size);
    errno = saved;
    return mapped == start;
}

char *kernel_move(char *from, size_t size, char *to, enum source_fate fate)
{
    const int saved = errno;
    const long flags =
        MREMAP_MAYMOVE | (to ? MREMAP_FIXED : 0) | (fate == SOURCE_EMPTIED ? MREMAP_DONTUNMAP : 0);
    long moved = -1;
    /* Emptying a source unlocks the whole of its mapping. */
    if (is_one_mapping(from, size) && (fate != SOURCE_EMPTIED || kernel_is_unlocked(from))) {
        moved = syscall(SYS_mremap, from, size, size, flags, to);
        /* A move that the kernel ran out of memory for may have left a hole. */
        if (moved == -1 && to)
            (void)kernel_map_at(to, size, PROT_READ | PROT_WRITE);
    }
    errno = saved;
    return moved == -1 ? NULL : (char *)moved;
}
