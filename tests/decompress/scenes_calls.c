/* Each kind of call is answered from the cache, as the real codec would. */
#include <sys/mman.h>

#include "decompress/blocks.h"
#include "decompress/trial.h"

SCENARIO(streams_hit)
{
    (void)cached_block(0);
    for (enum format format = FORMAT_RAW; format <= FORMAT_GZIP; format++) {
        for (size_t piece = 10; piece < 2 * MIB; piece *= 100) {
            /* In small pieces these begin with the same call. */
            for (uint64_t seed = 1; seed <= 4; seed++) {
                const struct block block = make_block(format, BLOCK / 8, seed);
                for (int round = 0; round < 20; round++)
                    read_in_pieces(&block, window_bits(format), piece);
                REQUIRE_HITS(read_in_pieces(&block, window_bits(format), piece));
            }
        }
    }
}

SCENARIO(one_shots_hit)
{
    const struct block zlib = cached_block(0), gzip = make_block(FORMAT_GZIP, BLOCK, 0),
                       raw = make_block(FORMAT_RAW, BLOCK, 0),
                       zstd = make_block(FORMAT_ZSTD, BLOCK, 0),
                       xz = make_block(FORMAT_XZ, BLOCK, 0);
    const struct bytes dictionary = make_text(4000, 0, 1, 0);
    const struct bytes tailored = pack(FORMAT_ZSTD, 1, zstd.text, dictionary);
    struct libdeflate_decompressor *const d = subject.libdeflate_alloc_decompressor();
    ZSTD_DCtx *const context = subject.ZSTD_createDCtx();
    static uint8_t out[BLOCK];
    uint64_t limit = UINT64_MAX;
#define IN(block) (block).packed.data, (block).packed.size
#define DECODES(call)                                                                              \
    REQUIRE_HITS(memset(out, 0, BLOCK); const size_t result = (call); (void)result;                \
                 REQUIRE(!memcmp(out, zlib.text.data, BLOCK)))
    DECODES(subject.uncompress(out, &(uLong){BLOCK}, IN(zlib)));
    DECODES(
        subject.uncompress2(out, &(uLong){BLOCK}, zlib.packed.data, &(uLong){zlib.packed.size}));
    DECODES(subject.libdeflate_deflate_decompress(d, IN(raw), out, BLOCK, NULL));
    DECODES(subject.libdeflate_zlib_decompress(d, IN(zlib), out, BLOCK, NULL));
    DECODES(subject.libdeflate_gzip_decompress(d, IN(gzip), out, BLOCK, NULL));
    DECODES(subject.libdeflate_deflate_decompress_ex(d, IN(raw), out, BLOCK, &(size_t){0}, NULL));
    DECODES(subject.libdeflate_zlib_decompress_ex(d, IN(zlib), out, BLOCK, NULL, &(size_t){0}));
    DECODES(subject.libdeflate_gzip_decompress_ex(d, IN(gzip), out, BLOCK, NULL, NULL));
    DECODES(subject.ZSTD_decompress(out, BLOCK, IN(zstd)));
    DECODES(subject.ZSTD_decompressDCtx(context, out, BLOCK, IN(zstd)));
    DECODES(subject.ZSTD_decompress_usingDDict(context, out, BLOCK, IN(zstd), NULL));
    DECODES(subject.ZSTD_decompress_usingDict(context, out, BLOCK, tailored.data, tailored.size,
                                              dictionary.data, dictionary.size));
    DECODES(subject.lzma_stream_buffer_decode(&limit, 0, NULL, xz.packed.data, &(size_t){0},
                                              xz.packed.size, out, &(size_t){0}, BLOCK));
    REQUIRE(statistic("decompression_saved_ns") > 0);
}

SCENARIO(stream_that_detects_its_wrapping_hits_after_a_reset)
{
    (void)cached_block(0);
    const struct block block = make_block(FORMAT_GZIP, BLOCK, 1);
    z_stream stream = {0};
    begin(&stream, &block, 32);
    advance(&stream, &block, BLOCK, SIZE_MAX);
    REQUIRE_HITS(REQUIRE(subject.inflateReset(&stream) == Z_OK); stream.next_in = block.packed.data;
                 advance(&stream, &block, BLOCK, SIZE_MAX));
}

SCENARIO(input_past_the_stream_need_not_be_readable)
{
    const struct block block = cached_block(0);
    static uint8_t out[BLOCK];
    uint8_t *const in = (uint8_t *)map_touched(2 * BLOCK);
    memcpy(in, block.packed.data, block.packed.size);
    REQUIRE(mprotect(in + BLOCK, BLOCK, PROT_NONE) == 0);
    struct libdeflate_decompressor *const d = subject.libdeflate_alloc_decompressor();
    REQUIRE_HITS(REQUIRE(subject.uncompress(out, &(uLong){BLOCK}, in, 2 * BLOCK) == Z_OK));
    REQUIRE_HITS(REQUIRE(!subject.libdeflate_zlib_decompress(d, in, 2 * BLOCK, out, BLOCK, NULL)));

    /* This one begins as a longer one that is stored. */
    REQUIRE(block.packed.size > 64 * KIB);
    REQUIRE(mprotect(in + 64 * KIB, BLOCK, PROT_NONE) == 0);
    memset(in + 2 * KIB, 0xff, 62 * KIB);
    REQUIRE(subject.uncompress(out, &(uLong){BLOCK}, in, 2 * BLOCK) ==
            reference.uncompress(out, &(uLong){BLOCK}, in, 2 * BLOCK));
}

SCENARIO(both_counts_may_go_to_one_variable)
{
    const struct block block = cached_block(0);
    struct libdeflate_decompressor *const d = subject.libdeflate_alloc_decompressor();
    static uint8_t out[BLOCK];
    size_t count, expected;
    REQUIRE(
        !reference.libdeflate_zlib_decompress_ex(d, IN(block), out, BLOCK, &expected, &expected));
    for (int round = 0; round < 8; round++) {
        memset(out, 0, BLOCK);
        REQUIRE(!subject.libdeflate_zlib_decompress_ex(d, IN(block), out, BLOCK, &count, &count));
        REQUIRE(count == expected && memcmp(out, block.text.data, BLOCK) == 0);
    }
}

SCENARIO(decoding_in_place_is_left_alone)
{
    (void)cached_block(0);
    const struct block block = make_block(FORMAT_ZSTD, 4 * MIB, 1);
    static uint8_t buffer[4 * MIB + BLOCK];
    uint8_t *const input = buffer + sizeof buffer - block.packed.size;
    REQUIRE(input < buffer + 4 * MIB);
    for (int round = 0; round < 6; round++) {
        memcpy(input, block.packed.data, block.packed.size);
        REQUIRE(subject.ZSTD_decompress(buffer, 4 * MIB, input, block.packed.size) == 4 * MIB);
        REQUIRE(memcmp(buffer, block.text.data, 4 * MIB) == 0);
    }
    REQUIRE(stored_bytes() < 2 * BLOCK);
    /* Nor is it answered by what the same bytes gave from a buffer of their own. */
    for (int round = 0; round < 70; round++)
        (void)subject.ZSTD_decompress(buffer, 4 * MIB, block.packed.data, block.packed.size);
    REQUIRE_HITS(subject.ZSTD_decompress(buffer, 4 * MIB, block.packed.data, block.packed.size));
    const uint64_t before = hits();
    memcpy(input, block.packed.data, block.packed.size);
    REQUIRE(subject.ZSTD_decompress(buffer, 4 * MIB, input, block.packed.size) == 4 * MIB);
    REQUIRE(memcmp(buffer, block.text.data, 4 * MIB) == 0 && hits() == before);
}

static void run_trials(size_t index, void *count)
{
    for (uint64_t trial = 0; trial < *(const uint64_t *)count; trial++)
        trial_run(index << 32 | trial, NULL, 0);
}

SCENARIO(agrees_with_the_real_codecs)
{
    trials_prepare();
    run_trials(0, &(uint64_t){3000});
    REQUIRE(hits() > 3000);
}

static void *reclaim_for_good(void *unused)
{
    for (uint64_t random = 0;; sleep_for(2 * MILLISECOND)) {
        (void)purgeable_reclaim(random_below(&random, MIB));
        (void)purgeable_offer();
    }
    return unused;
}

SCENARIO(agrees_among_threads_while_pressure_evicts)
{
    trials_prepare();
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, reclaim_for_good, NULL) == 0);
    run_threads(4, run_trials, &(uint64_t){500});
    REQUIRE(hits() > 200 && statistic("discarded_bytes") > 4 * MIB);
}
