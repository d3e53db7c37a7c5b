/*
 * What the kernel does with pages. Every range is page-aligned, private and anonymous. Each
 * function keeps errno.
 */
#ifndef OS_PAGES_H
#define OS_PAGES_H

#include <stdbool.h>
#include <stddef.h>

size_t page_size(void);

static inline size_t page_round_up(size_t size)
{
    return (size + page_size() - 1) & ~(page_size() - 1);
}

/* Frees the pages, which then read as zeros. After a failure (mlock), any part may be gone. */
bool pages_drop(void *start, size_t size);

/* Whether mlock holds any of the pages, so that dropping them would fail. */
bool pages_are_pinned(void *start, size_t size);

/* Whether this kernel has MADV_FREE. */
bool pages_can_offer(void);

/* Lets the kernel zero each page until it is next written. After a failure, any part may be so. */
bool pages_offer(void *start, size_t size);

/* Sets bit 0 of one byte for each page that is in memory. The rest are untouched or in swap. */
bool pages_residency(void *start, size_t size, unsigned char *resident);

bool pages_set_access(void *start, size_t size, bool accessible);

/* Keeps huge pages from refilling what is dropped from the range. */
void pages_refuse_huge(void *start, size_t size);

#endif
