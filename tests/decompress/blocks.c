#include "decompress/blocks.h"

uint64_t hits(void)
{
    return statistic("decompressions_saved");
}

uint64_t stored_bytes(void)
{
    return statistic("unlocked_bytes") + statistic("offered_bytes") + statistic("locked_bytes");
}

struct block make_block(enum format format, size_t size, uint64_t seed)
{
    if (!reference.inflate)
        codecs_load();
    const struct bytes text = make_text(size, 0, seed, 0);
    return (struct block){text, pack(format, 1, text, (struct bytes){0})};
}

void begin(z_stream *stream, const struct block *block, int bits)
{
    stream->next_in = block->packed.data;
    REQUIRE(subject.inflateInit2_(stream, bits, ZLIB_VERSION, sizeof *stream) == Z_OK);
}

void advance(z_stream *stream, const struct block *block, size_t end, size_t piece)
{
    uint8_t output[16 * KIB];
    for (int result = Z_OK;
         result == Z_OK && stream->total_out < end + (end == block->text.size);) {
        const size_t before = stream->total_out;
        stream->avail_in = min_u64(piece, block->packed.size - stream->total_in);
        stream->next_out = output;
        stream->avail_out = sizeof output;
        result = subject.inflate(stream, Z_NO_FLUSH);
        REQUIRE(result == Z_OK ||
                (result == Z_STREAM_END && stream->total_out == block->text.size));
        REQUIRE(memcmp(output, block->text.data + before, stream->total_out - before) == 0);
    }
}

void read_in_pieces(const struct block *block, int bits, size_t piece)
{
    z_stream stream = {0};
    begin(&stream, block, bits);
    advance(&stream, block, block->text.size, piece);
    REQUIRE(subject.inflateEnd(&stream) == Z_OK);
}

void read_block(const struct block *block)
{
    read_in_pieces(block, 15, SIZE_MAX);
}

struct block cached_block(uint64_t seed)
{
    const struct block block = make_block(FORMAT_ZLIB, BLOCK, seed);
    const uint64_t before = hits();
    for (int round = 0; round < 8; round++)
        read_block(&block);
    REQUIRE(hits() > before);
    return block;
}

void *from_arena(void *opaque, uInt count, uInt size)
{
    struct arena *const arena = opaque;
    if (arena->on_failure)
        longjmp(*arena->on_failure, 1);
    arena->used += round_up((uint64_t)count * size, 16);
    return arena->bytes + arena->used - round_up((uint64_t)count * size, 16);
}

void free_nothing(void *opaque, void *block)
{
    (void)opaque;
    (void)block;
}
