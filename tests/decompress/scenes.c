/* Programs that decompress. Each links the library only in order to read its counters. */
#include <malloc.h>
#include <setjmp.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "decompress/trial.h"
#include "preload/programs/scenario.h"

#define BLOCK (256 * KIB)

struct block {
    struct bytes text, packed;
};

static uint64_t hits(void)
{
    return statistic("decompressions_saved");
}

static uint64_t stored_bytes(void)
{
    return statistic("unlocked_bytes") + statistic("offered_bytes") + statistic("locked_bytes");
}

static struct block make_block(enum format format, size_t size, uint64_t seed)
{
    if (!reference.inflate)
        codecs_load();
    const struct bytes text = make_text(size, 0, seed, 0);
    return (struct block){text, pack(format, 1, text, (struct bytes){0})};
}

static void begin(z_stream *stream, const struct block *block, int bits)
{
    stream->next_in = block->packed.data;
    REQUIRE(subject.inflateInit2_(stream, bits, ZLIB_VERSION, sizeof *stream) == Z_OK);
}

/* Decodes and checks the text up to `end`, from input in pieces of that size. */
static void advance(z_stream *stream, const struct block *block, size_t end, size_t piece)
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

static void read_in_pieces(const struct block *block, int bits, size_t piece)
{
    z_stream stream = {0};
    begin(&stream, block, bits);
    advance(&stream, block, block->text.size, piece);
    REQUIRE(subject.inflateEnd(&stream) == Z_OK);
}

static void read_block(const struct block *block)
{
    read_in_pieces(block, 15, SIZE_MAX);
}

static struct block cached_block(uint64_t seed)
{
    const struct block block = make_block(FORMAT_ZLIB, BLOCK, seed);
    const uint64_t before = hits();
    for (int round = 0; round < 8; round++)
        read_block(&block);
    REQUIRE(hits() > before);
    return block;
}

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

SCENARIO(streams_hit)
{
    (void)cached_block(0);
    for (enum format format = FORMAT_RAW; format <= FORMAT_GZIP; format++) {
        for (size_t piece = 5; piece < MIB; piece *= 100) {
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

struct shared {
    struct block block;
    z_stream stream;
    pthread_barrier_t ready;
};

static void take_a_step(size_t index, void *context)
{
    (void)index;
    struct shared *const shared = context;
    advance(&shared->stream, &shared->block, shared->stream.total_out + BLOCK / 4, SIZE_MAX);
}

SCENARIO(stream_moves_between_threads)
{
    struct shared shared = {.block = cached_block(0)};
    const uint64_t before = hits();
    begin(&shared.stream, &shared.block, 15);
    for (int quarter = 0; quarter < 4; quarter++)
        run_threads(1, take_a_step, &shared);
    REQUIRE(subject.inflateEnd(&shared.stream) == Z_OK && hits() == before + 1);
}

static void finish_a_copy(size_t index, void *context)
{
    (void)index;
    struct shared *const shared = context;
    z_stream copy;
    pthread_barrier_wait(&shared->ready);
    REQUIRE(subject.inflateCopy(&copy, &shared->stream) == Z_OK);
    advance(&copy, &shared->block, BLOCK, SIZE_MAX);
    REQUIRE(copy.total_out == BLOCK && subject.inflateEnd(&copy) == Z_OK);
}

SCENARIO(threads_copy_one_stream_at_once)
{
    struct shared shared = {.block = cached_block(0)};
    REQUIRE(pthread_barrier_init(&shared.ready, NULL, 4) == 0);
    for (int round = 0; round < 100; round++) {
        begin(&shared.stream, &shared.block, 15);
        advance(&shared.stream, &shared.block, BLOCK / 4 * 3, SIZE_MAX);
        run_threads(4, finish_a_copy, &shared);
        REQUIRE(subject.inflateEnd(&shared.stream) == Z_OK);
    }
}

static void *read_for_good(void *unused)
{
    for (uint64_t seed = 100;; seed++) {
        const struct block block = make_block(FORMAT_ZLIB, BLOCK / 8, seed % 200);
        for (int round = 0; round < 4; round++)
            read_block(&block);
        free(block.text.data);
        free(block.packed.data);
    }
    return unused;
}

SCENARIO(forks_in_mid_stream)
{
    const struct block block = cached_block(0);
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, read_for_good, NULL) == 0);
    for (int round = 0; round < 40; round++) {
        z_stream stream = {0};
        begin(&stream, &block, 15);
        advance(&stream, &block, BLOCK / 2, SIZE_MAX);
        const pid_t child = fork();
        (void)purgeable_reclaim(round % 4 == 3 ? SIZE_MAX : 0);
        advance(&stream, &block, BLOCK, round % 2 ? SIZE_MAX : 1000);
        REQUIRE(subject.inflateEnd(&stream) == Z_OK);
        (void)cached_block(0);
        if (child == 0)
            _exit(0);
        REQUIRE(succeeds(child));
    }
}

struct arena {
    _Alignas(16) uint8_t bytes[64 * KIB];
    size_t used;
    jmp_buf *on_failure;
};

static void *from_arena(void *opaque, uInt count, uInt size)
{
    struct arena *const arena = opaque;
    if (arena->on_failure)
        longjmp(*arena->on_failure, 1);
    arena->used += round_up((uint64_t)count * size, 16);
    return arena->bytes + arena->used - round_up((uint64_t)count * size, 16);
}

static void free_nothing(void *opaque, void *block)
{
    (void)opaque;
    (void)block;
}

/* As PostgreSQL does, it drops a stream with its arena, and has an allocator that jumps. */
SCENARIO(streams_are_dropped_with_their_arena)
{
    const struct block blocks[] = {cached_block(0), cached_block(1)};
    static struct arena arena;
    static jmp_buf failure;
    static z_stream stream;
    for (volatile size_t round = 0; round < 2000; round++) {
        arena.used = 0;
        arena.on_failure = round % 500 == 1 ? &failure : NULL;
        stream = (z_stream){.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
        if (setjmp(failure) != 0)
            continue;
        begin(&stream, &blocks[round % 2], 15);
        advance(&stream, &blocks[round % 2], BLOCK / 4 * (1 + round % 4), SIZE_MAX);
        arena.on_failure = round % 500 == 2 ? &failure : NULL;
        if (arena.on_failure)
            (void)subject.inflateMark(&stream);
    }
    REQUIRE_HITS(read_block(&blocks[0]));
    REQUIRE(statistic("locked_bytes") < 12 * BLOCK);
}

SCENARIO(streams_are_never_ended)
{
    enum {
        COUNT = 6000
    };
    (void)cached_block(0);
    static z_stream streams[COUNT];
    static struct block blocks[300];
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        blocks[i] = make_block(FORMAT_ZLIB, BLOCK / 2, i);
        for (int round = 0; round < 3; round++)
            read_block(&blocks[i]);
    }
    configure_number("rss_threshold", rss_bytes() + 8 * MIB);
    sleep_for(50 * MILLISECOND);
    for (size_t i = 0; i < COUNT; i++) {
        begin(&streams[i], &blocks[i % COUNT_OF(blocks)], 15);
        if (i < COUNT_OF(blocks))
            advance(&streams[i], &blocks[i], 1, SIZE_MAX);
    }
    (void)purgeable_reclaim(SIZE_MAX);
    REQUIRE(stored_bytes() > 4 * MIB && stored_bytes() < 40 * MIB);
    for (size_t i = 0; i < COUNT; i++)
        advance(&streams[i], &blocks[i % COUNT_OF(blocks)], i < 400 ? BLOCK / 2 : 1, 3000);
}

static void use_up_memory(void)
{
    const rlim_t size = status_field("VmSize") * KIB;
    REQUIRE(setrlimit(RLIMIT_AS, &(struct rlimit){size, RLIM_INFINITY}) == 0);
    for (size_t size = MIB; size >= 16; size /= 2) {
        while (malloc(size)) {
        }
    }
}

SCENARIO(memory_runs_out)
{
    const struct block block = cached_block(0), other = make_block(FORMAT_ZLIB, 4 * BLOCK, 1);
    static struct arena arenas[2];
    z_stream stream = {.zalloc = from_arena, .zfree = free_nothing, .opaque = &arenas[0]};
    begin(&stream, &block, 15);
    advance(&stream, &block, BLOCK / 2, SIZE_MAX);
    use_up_memory();
    advance(&stream, &block, BLOCK, 1000);
    for (int round = 0; round < 5; round++) {
        arenas[1].used = 0;
        stream.opaque = &arenas[1];
        begin(&stream, &other, 15);
        errno = EDOM;
        advance(&stream, &other, other.text.size, SIZE_MAX);
        REQUIRE(subject.inflateEnd(&stream) == Z_OK && errno == EDOM);
    }
}

SCENARIO(decompresses_little)
{
    const struct block small = make_block(FORMAT_ZLIB, 16 * KIB, 0);
    for (int round = 0; round < 20; round++)
        read_block(&small);
    for (uint64_t seed = 1; seed < 40; seed++) {
        const struct block once = make_block(FORMAT_ZLIB, BLOCK, seed);
        read_block(&once);
    }
    REQUIRE(thread_count() == 1 && stored_bytes() == 0);
    for (int round = 0; round < 100; round++)
        read_block(&small);
    REQUIRE(EVENTUALLY(thread_count() == 2) && hits() > 0);
}

#define MANY 128

static void make_passes(const struct block blocks[MANY], int passes)
{
    for (int i = 0; i < passes * MANY; i++)
        read_block(&blocks[i % MANY]);
}

static const struct block *many_blocks(void)
{
    static struct block blocks[MANY];
    for (size_t i = 0; i < MANY; i++)
        blocks[i] = make_block(FORMAT_ZLIB, BLOCK, i);
    return blocks;
}

SCENARIO(what_is_read_twice_is_not_kept)
{
    const struct block *const blocks = many_blocks();
    make_passes(blocks, 2);
    REQUIRE(stored_bytes() < 4 * MIB);
    make_passes(blocks, 1);
    const uint64_t before = hits();
    make_passes(blocks, 1);
    REQUIRE(hits() >= before + MANY - 16);
}

SCENARIO(hot_block_is_kept_among_much_that_is_read_twice)
{
    const struct block *const blocks = many_blocks(), hot = make_block(FORMAT_ZLIB, BLOCK, MANY);
    for (size_t i = 0; i < MANY; i++) {
        read_block(&blocks[i]);
        read_block(&blocks[i]);
        if (i >= MANY / 2 && i % 8 == 0)
            read_block(&hot);
    }
    REQUIRE(hits() == 2 && stored_bytes() < 4 * MIB);
}

SCENARIO(what_decodes_as_fast_as_a_copy_is_not_kept)
{
    (void)cached_block(0);
    struct bytes noise = {malloc(8 * MIB), 8 * MIB};
    REQUIRE(noise.data);
    for (uint64_t random = 0, at = 0; at < noise.size; at++)
        noise.data[at] = (uint8_t)random_next(&random);
    size_t kept = 0;
    for (size_t at = 0; at < noise.size; at += BLOCK) {
        static uint8_t out[BLOCK];
        const struct bytes packed =
            pack(FORMAT_ZSTD, 1, (struct bytes){noise.data + at, BLOCK}, (struct bytes){0});
        const uint64_t before = hits();
        for (int round = 0; round < 5; round++)
            REQUIRE(subject.ZSTD_decompress(out, BLOCK, packed.data, packed.size) == BLOCK);
        kept += hits() > before;
    }
    /* A call that is preempted looks slow. */
    REQUIRE(kept < noise.size / BLOCK / 2);
}

SCENARIO(threshold_holds)
{
    const struct block *const blocks = many_blocks();
    const uint64_t threshold = rss_bytes() + 20 * MIB;
    configure_number("rss_threshold", threshold);
    reset_peak_rss();
    for (uint64_t random = 0, i = 0; i < 12 * MANY; i++)
        read_block(&blocks[random_below(&random, MANY)]);
    REQUIRE(peak_rss_bytes() <= threshold + 2 * MIB && hits() > 2 * MANY);
    /* What has been evicted is not stored again at once. */
    REQUIRE(statistic("discarded_bytes") < 3 * MANY * BLOCK);
}

SCENARIO(nothing_is_stored_with_no_room)
{
    const struct block *const blocks = many_blocks();
    configure_number("rss_threshold", rss_bytes() / 2);
    make_passes(blocks, 6);
    REQUIRE(hits() == 0 && statistic("discarded_bytes") == 0);
    configure("rss_threshold", "off");
    sleep_for(50 * MILLISECOND);
    make_passes(blocks, 2);
    REQUIRE(hits() == MANY);
}

SCENARIO(bomb_is_not_recorded)
{
    codecs_load();
    const size_t size = 200 * MIB;
    const struct bytes zeros = {mmap(NULL, size, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0),
                                size};
    REQUIRE(zeros.data != MAP_FAILED);
    const struct block bomb = {zeros, pack(FORMAT_RAW, 1, zeros, (struct bytes){0})};
    const uint64_t before = rss_bytes();
    for (int round = 0; round < 5; round++) {
        reset_peak_rss();
        read_in_pieces(&bomb, -15, SIZE_MAX);
        REQUIRE(peak_rss_bytes() < before + (round == 2 ? 72 : 8) * MIB);
    }
    REQUIRE(stored_bytes() == 0);
}

static _Thread_local bool is_decompressing;
static atomic_uint callbacks;

static void on_pressure(purgeable_pressure cause, size_t shortfall, void *context)
{
    (void)cause;
    (void)shortfall;
    (void)context;
    REQUIRE(!is_decompressing);
    atomic_fetch_add(&callbacks, 1);
}

SCENARIO(callbacks_do_not_run_inside_a_codec)
{
    const struct block *const blocks = many_blocks();
    configure_number("rss_threshold", rss_bytes() + 8 * MIB);
    REQUIRE(purgeable_add_pressure_callback(on_pressure, NULL) == 0);
    is_decompressing = true;
    make_passes(blocks, 3);
    is_decompressing = false;
    purgeable_free(purgeable_malloc(1));
    REQUIRE(EVENTUALLY(atomic_load(&callbacks) > 0));
}

/* The regions cost more to rebuild than a copy into the cache, and less than xz does. */
SCENARIO(entries_are_valued_by_the_time_of_decoding)
{
    enum {
        COUNT = 32
    };
    static struct block blocks[COUNT];
    static uint8_t out[BLOCK];
    uint64_t fastest = NEVER;
    for (size_t i = 0; i < COUNT; i++)
        blocks[i] = make_block(FORMAT_XZ, BLOCK, i);
    for (size_t i = 0; i < 4 * COUNT; i++) {
        const struct bytes in = blocks[i % COUNT].packed;
        const uint64_t start = clock_now();
        REQUIRE(subject.lzma_stream_buffer_decode(&(uint64_t){UINT64_MAX}, 0, NULL, in.data,
                                                  &(size_t){0}, in.size, out, &(size_t){0},
                                                  BLOCK) == LZMA_OK);
        fastest = i < COUNT ? min_u64(fastest, clock_now() - start) : fastest;
    }
    const uint64_t stored = stored_bytes();
    for (size_t i = 0; i < COUNT; i++)
        purgeable_region_set_rebuild_cost(unlocked_region(BLOCK, i), fastest / 4);
    sleep_for(SECOND);
    (void)purgeable_reclaim(COUNT * BLOCK / 2);
    REQUIRE(stored >= COUNT * BLOCK && statistic("discards") >= COUNT / 4);
}
