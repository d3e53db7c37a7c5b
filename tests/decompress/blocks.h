/* What the scenes share. Their program links the library only in order to read its counters. */
#ifndef DECOMPRESS_BLOCKS_H
#define DECOMPRESS_BLOCKS_H

#include <setjmp.h>

#include "decompress/codecs.h"
#include "preload/programs/scenario.h"

#define BLOCK (256 * KIB)

struct block {
    struct bytes text, packed;
};

uint64_t hits(void);
uint64_t stored_bytes(void);

struct block make_block(enum format format, size_t size, uint64_t seed);

/* One that has been read until it was a hit. */
struct block cached_block(uint64_t seed);

void begin(z_stream *stream, const struct block *block, int bits);

/* Decodes and checks the text up to `end`, from input in pieces of that size. */
void advance(z_stream *stream, const struct block *block, size_t end, size_t piece);

void read_in_pieces(const struct block *block, int bits, size_t piece);
void read_block(const struct block *block);

/* The statement is answered from the cache by its fourth time, and only once each time. */
#define REQUIRE_HITS(statement)                                                                    \
    do {                                                                                           \
        uint64_t before = 0;                                                                       \
        for (int round = 0; round < 4; round++) {                                                  \
            before = hits();                                                                       \
            statement;                                                                             \
        }                                                                                          \
        REQUIRE(hits() == before + 1);                                                             \
    } while (0)

/* An allocator for zlib. It jumps instead, if it has been given somewhere to. */
struct arena {
    _Alignas(16) uint8_t bytes[64 * KIB];
    size_t used;
    jmp_buf *on_failure;
};

void *from_arena(void *opaque, uInt count, uInt size);
void free_nothing(void *opaque, void *block);

#endif
