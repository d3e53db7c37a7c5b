/* Calls that look like cached ones, but for one thing that random trials seldom get right. */
#include "decompress/blocks.h"

#define DICTIONARY_SIZE 4000
/* Enough for a block to be stored, whatever came before it. */
#define ROUNDS 20

static uint8_t ours[BLOCK], real[BLOCK];

/* They have one size, and differ only in their second half. */
static struct bytes make_dictionary(uint64_t seed)
{
    return make_text(DICTIONARY_SIZE, 1, seed, DICTIONARY_SIZE / 2);
}

/* Its text begins with the dictionary, so that another one decodes it to another text. */
static struct block tailor(enum format format, struct bytes dictionary, uint64_t seed)
{
    const struct bytes text = make_text(BLOCK, 0, seed, 0);
    memcpy(text.data, dictionary.data, dictionary.size);
    return (struct block){text, pack(format, 1, text, dictionary)};
}

static void unpack_zstd(const struct codecs *codecs, struct bytes in, struct bytes dictionary,
                        bool is_digested, uint8_t *out)
{
    ZSTD_DCtx *const context = codecs->ZSTD_createDCtx();
    ZSTD_DDict *const digested = codecs->ZSTD_createDDict(dictionary.data, dictionary.size);
    const size_t size =
        is_digested
            ? codecs->ZSTD_decompress_usingDDict(context, out, BLOCK, in.data, in.size, digested)
            : codecs->ZSTD_decompress_usingDict(context, out, BLOCK, in.data, in.size,
                                                dictionary.data, dictionary.size);
    REQUIRE(size == BLOCK);
    codecs->ZSTD_freeDDict(digested);
    codecs->ZSTD_freeDCtx(context);
}

SCENARIO(zstd_dictionaries_are_told_apart)
{
    (void)cached_block(0);
    const struct bytes right = make_dictionary(1), wrong = make_dictionary(2);
    const struct block block = tailor(FORMAT_ZSTD, right, 1);
    REQUIRE_HITS(unpack_zstd(&subject, block.packed, right, false, ours));
    for (int is_digested = 0; is_digested < 2; is_digested++) {
        for (int round = 0; round < ROUNDS; round++)
            unpack_zstd(&subject, block.packed, right, is_digested, ours);
        REQUIRE(memcmp(ours, block.text.data, BLOCK) == 0);
        unpack_zstd(&subject, block.packed, wrong, is_digested, ours);
        unpack_zstd(&reference, block.packed, wrong, is_digested, real);
        REQUIRE(memcmp(ours, real, BLOCK) == 0 && memcmp(real, block.text.data, BLOCK) != 0);
    }
}

static int inflate_whole(const struct codecs *codecs, z_stream *stream, struct bytes in,
                         uint8_t *out)
{
    stream->next_in = in.data;
    stream->avail_in = in.size;
    stream->next_out = out;
    stream->avail_out = BLOCK;
    return codecs->inflate(stream, Z_FINISH);
}

static void open_stream(const struct codecs *codecs, z_stream *stream, int bits)
{
    *stream = (z_stream){0};
    REQUIRE(codecs->inflateInit2_(stream, bits, ZLIB_VERSION, sizeof *stream) == Z_OK);
}

/* With no `stream` to leave open, it uses one of its own. */
static void unpack_raw(const struct codecs *codecs, z_stream *stream, struct bytes in,
                       struct bytes dictionary, uint8_t *out)
{
    z_stream own, *const used = stream ? stream : &own;
    open_stream(codecs, used, -15);
    REQUIRE(codecs->inflateSetDictionary(used, dictionary.data, dictionary.size) == Z_OK);
    REQUIRE(inflate_whole(codecs, used, in, out) == Z_STREAM_END);
    REQUIRE(stream || codecs->inflateEnd(used) == Z_OK);
}

static void cache_raw(struct bytes in, struct bytes dictionary)
{
    for (int round = 0; round < ROUNDS; round++)
        unpack_raw(&subject, NULL, in, dictionary, ours);
    REQUIRE_HITS(unpack_raw(&subject, NULL, in, dictionary, ours));
}

/* The branch is found by way of the trunk, and is still there when another trunk has its key. */
SCENARIO(entry_outlives_the_one_that_led_to_it)
{
    (void)cached_block(0);
    const struct bytes first = make_dictionary(1), second = make_dictionary(2);
    const struct block trunk = tailor(FORMAT_RAW, first, 1), branch = tailor(FORMAT_RAW, first, 2);
    cache_raw(trunk.packed, first);
    cache_raw(branch.packed, first);
    z_stream holder;
    unpack_raw(&subject, &holder, branch.packed, first, ours);
    (void)purgeable_reclaim(SIZE_MAX);
    cache_raw(trunk.packed, second);
    unpack_raw(&subject, NULL, branch.packed, second, ours);
    unpack_raw(&reference, NULL, branch.packed, second, real);
    REQUIRE(memcmp(ours, real, BLOCK) == 0 && memcmp(real, branch.text.data, BLOCK) != 0);
    REQUIRE(subject.inflateEnd(&holder) == Z_OK);
}

/* Returns what comes of `next`, after `first` and a reset. */
static int after_a_reset(const struct codecs *codecs, int bits, struct bytes first,
                         struct bytes next)
{
    z_stream stream;
    open_stream(codecs, &stream, bits);
    REQUIRE(inflate_whole(codecs, &stream, first, ours) == Z_STREAM_END);
    REQUIRE(codecs->inflateReset(&stream) == Z_OK);
    const int result = inflate_whole(codecs, &stream, next, ours);
    REQUIRE(codecs->inflateEnd(&stream) == Z_OK);
    return result;
}

static void unpack_with_bits(struct bytes in, int bits)
{
    z_stream stream;
    open_stream(&subject, &stream, bits);
    REQUIRE(inflate_whole(&subject, &stream, in, ours) == Z_STREAM_END);
    REQUIRE(subject.inflateEnd(&stream) == Z_OK);
}

SCENARIO(reset_keeps_the_window_that_a_header_chose)
{
    const struct block wide = cached_block(0), narrow = make_block(FORMAT_ZLIB, BLOCK, 1);
    /* This header asks for 512 bytes. One call that decodes it all needs no window. */
    memcpy(narrow.packed.data, (uint8_t[]){0x18, 0x19}, 2);
    for (int bits = 0; bits <= 32; bits += 32) {
        for (int round = 0; round < 8; round++)
            unpack_with_bits(narrow.packed, bits);
        REQUIRE_HITS(unpack_with_bits(wide.packed, bits));
        REQUIRE(after_a_reset(&subject, bits, narrow.packed, wide.packed) ==
                after_a_reset(&reference, bits, narrow.packed, wide.packed));
    }
}

/* A header that is cut short, or bad, chooses no window, whatever the caller does to the totals. */
static int after_a_false_start(const struct codecs *codecs, struct bytes start, struct bytes next)
{
    z_stream stream;
    open_stream(codecs, &stream, 0);
    REQUIRE(inflate_whole(codecs, &stream, start, ours) < Z_OK);
    stream.total_out = 5;
    REQUIRE(codecs->inflateReset(&stream) == Z_OK);
    stream.next_in = next.data;
    stream.avail_in = next.size;
    int result;
    do {
        stream.next_out = ours;
        stream.avail_out = 1000;
    } while ((result = codecs->inflate(&stream, Z_NO_FLUSH)) == Z_OK);
    REQUIRE(codecs->inflateEnd(&stream) == Z_OK);
    return result;
}

SCENARIO(reset_after_half_a_header_leaves_the_window_open)
{
    const struct block narrow = make_block(FORMAT_ZLIB, BLOCK, 1);
    memcpy(narrow.packed.data, (uint8_t[]){0x18, 0x19}, 2);
    const struct bytes starts[] = {{(uint8_t[]){0x78}, 1},
                                   {(uint8_t[]){0x78, 0x00}, 2},
                                   {(uint8_t[]){0x77, 0x09}, 2},
                                   {(uint8_t[]){0x1f, 0x8b}, 2}};
    for (size_t i = 0; i < COUNT_OF(starts); i++) {
        REQUIRE(after_a_false_start(&reference, starts[i], narrow.packed) == Z_DATA_ERROR);
        REQUIRE(after_a_false_start(&subject, starts[i], narrow.packed) == Z_DATA_ERROR);
    }
}

static void stop_at(struct bytes in, bool asks)
{
    z_stream stream;
    open_stream(&subject, &stream, 15);
    REQUIRE(inflate_whole(&subject, &stream, in, ours) == Z_BUF_ERROR);
    REQUIRE(!asks || subject.inflateSyncPoint(&stream) == 1);
    REQUIRE(subject.inflateEnd(&stream) == Z_OK);
}

SCENARIO(sync_point_is_seen_after_a_hit)
{
    const struct bytes packed = cached_block(0).packed;
    const uint8_t *const marker = memmem(packed.data, packed.size, "\0\0\xff\xff", 4);
    REQUIRE(marker);
    const struct bytes flushed = {packed.data, (size_t)(marker - packed.data)};
    REQUIRE_HITS(stop_at(flushed, false));
    stop_at(flushed, true);
}

SCENARIO(call_after_the_end_does_not_spoil_a_hit)
{
    const struct block block = cached_block(0);
    const uint64_t before = hits();
    z_stream stream = {0};
    begin(&stream, &block, 15);
    advance(&stream, &block, BLOCK, SIZE_MAX);
    stream.next_out = ours;
    REQUIRE(subject.inflate(&stream, Z_FINISH) == Z_STREAM_END && stream.total_out == BLOCK);
    REQUIRE(subject.inflateEnd(&stream) == Z_OK && hits() == before + 1);
}
