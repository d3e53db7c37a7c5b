/*
 * What the kernel does with pages. Every range is page-aligned, private and anonymous. Each
 * function keeps errno.
 */
#ifndef OS_PAGES_H
#define OS_PAGES_H

#include <stdbool.h>
#include <stddef.h>

#include "os/numbers.h"

/* No kernel has a smaller page. */
#define SMALLEST_PAGE (4 * KIB)

size_t page_size(void);

/* The kernel ignores an anonymous mapping's descriptor. The shim knows pages_map's by this one. */
#define PAGES_DESCRIPTOR (-2)

static inline size_t page_round_up(size_t size)
{
    return round_up(size, page_size());
}

/* New pages of zeros, or NULL. `alignment` is a power of two, and a page or more. */
void *pages_map(size_t size, size_t alignment);

/* If the process has too many mappings to split one, the pages go and their addresses stay. */
void pages_unmap(void *start, size_t size);

/* Frees the pages, which then read as zeros. After a failure (mlock), any part may be gone. */
bool pages_drop(void *start, size_t size);

/* Whether mlock holds any of the pages, so that dropping them would fail. */
bool pages_are_pinned(void *start, size_t size);

/* Whether this kernel has MADV_FREE. */
bool pages_can_offer(void);

/* Lets the kernel zero each page until it is next written. After a failure, any part may be so. */
bool pages_offer(void *start, size_t size);

bool pages_set_access(void *start, size_t size, bool accessible);

/* Keeps huge pages from refilling what is dropped from the range. */
void pages_refuse_huge(void *start, size_t size);

#endif
