/*
 * Transparent huge pages, where the system gives them to all memory. There jemalloc's heap would
 * take several times what glibc's does: each arena and its records would start with one, and
 * khugepaged would refill the pages that had been returned. So its mappings refuse them, unless the
 * user has chosen otherwise.
 */
#ifndef KEEPER_HUGE_H
#define KEEPER_HUGE_H

#include <sys/types.h>

#include "keeper/backend.h"
#include "os/numbers.h"

/* With pages of 4 KiB, a huge one has this size, and so does what a page table covers. */
#define TABLE_BYTES (2 * MIB)

/* jemalloc calls these in place of mmap and munmap. */
HIDDEN void *huge_mmap(void *address, size_t size, int protection, int flags, int descriptor,
                       off_t offset);
HIDDEN int huge_munmap(void *start, size_t size);

enum mapping_kind {
    MAPPING_OF_HEAP,
    MAPPING_OF_BLOCK,
    MAPPING_OF_HUGE_BLOCK /* This follows the system's policy. */
};

/* Says what jemalloc's mappings on the calling thread are for, until the next call. */
void huge_expect(enum mapping_kind kind);

#endif
