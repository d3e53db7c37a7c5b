/*
 * Memory for recordings and catch-ups. It is mapped, since a stream with an allocator of its own
 * must not come to call malloc, and glibc would keep what is freed in each thread's arena.
 */
#ifndef DECOMPRESS_SCRATCH_H
#define DECOMPRESS_SCRATCH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* It starts as zeros. */
struct scratch {
    uint8_t *bytes;
    size_t size;
};

/* Keeps the content, also if it fails. */
bool scratch_grow(struct scratch *scratch, size_t size);

void scratch_free(struct scratch *scratch);

#endif
