/* Which pages are in memory. */
#ifndef OS_RESIDENCY_H
#define OS_RESIDENCY_H

#include <stdbool.h>
#include <stddef.h>

/* The most pages that one call may ask about. */
#define RESIDENCY_BATCH 256

/*
 * Sets bit 0 of one byte for each page that is in memory. The rest are untouched or in swap. It
 * fails if the kernel will not say. Keeps errno; no cancellation point.
 */
bool residency_read(const void *start, size_t pages, unsigned char resident[RESIDENCY_BATCH]);

/* In bytes. */
struct residency_batch {
    size_t size;
    size_t resident;
    size_t leading; /* What is resident before the first page that is not. */
};

/* Sums up as much of the range, from its start, as one call may ask about. The same terms hold. */
bool residency_count(const void *start, size_t size, struct residency_batch *batch);

/* Whether the kernel says that another process has the page too. The same terms hold. */
bool residency_is_shared(const void *address);

#endif
