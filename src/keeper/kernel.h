/*
 * The shim's own system calls on memory. They go round the functions that it interposes, are no
 * cancellation points, and keep errno unless they say otherwise.
 */
#ifndef KEEPER_KERNEL_H
#define KEEPER_KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/types.h>

/* Linux 6.13 */
#ifndef MADV_GUARD_INSTALL
#define MADV_GUARD_INSTALL 102
#define MADV_GUARD_REMOVE 103
#endif

/* jemalloc's calls reach these two too. The first sets errno if it fails. The second does not,
 * since free must keep errno and madvise fails on pages under mlock. */
void *kernel_mmap(void *address, size_t size, int protection, int flags, int descriptor,
                  off_t offset);
int kernel_madvise(void *start, size_t size, int advice);

/* If the process has too many mappings to split one, the pages go and their addresses stay. */
void kernel_unmap(void *start, size_t size);

/* Maps the range only if nothing is there. */
bool kernel_map_at(char *start, size_t size, int protection);

/* Maps zeros over the range, which undoes whatever the program has done to it. */
bool kernel_renew(void *start, size_t size);

/* Makes the range readable and writable. */
void kernel_unprotect(void *start, size_t size);

/* False if the page is under mlock, or the kernel is too old to tell. */
bool kernel_is_unlocked(char *start);

/* What becomes of the addresses that pages are moved away from. */
enum source_fate {
    SOURCE_UNMAPPED,
    SOURCE_EMPTIED /* This needs Linux 5.7. */
};

/*
 * Moves pages with no copy and no fault: over those at `to`, or anywhere if that is NULL. Returns
 * where they are now, or NULL if they have stayed.
 */
char *kernel_move(char *from, size_t size, char *to, enum source_fate fate);

#endif
