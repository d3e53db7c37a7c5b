/* What is stored, and what is not. */
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "decompress/blocks.h"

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

SCENARIO(settings_for_a_narrow_filter_turn_it_off)
{
    const struct block block = make_block(FORMAT_ZLIB, BLOCK, 0);
    configure("background", "off");
    configure("rss_threshold", "off");
    configure("system_pressure", "off");
    static struct arena arena;
    confine();
    for (int round = 0; round < 40; round++) {
        arena.used = 0;
        z_stream stream = {.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
        begin(&stream, &block, 15);
        advance(&stream, &block, BLOCK, SIZE_MAX);
        REQUIRE(subject.inflateEnd(&stream) == Z_OK);
    }
    _exit(0);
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
    /* A large one need not wait so long. */
    const struct block large = make_block(FORMAT_ZLIB, MIB, MANY + 1);
    REQUIRE_HITS(read_block(&large));
}

SCENARIO(hits_pay_for_storing_what_is_read_twice)
{
    const struct block *const blocks = many_blocks(), hot = cached_block(MANY);
    const size_t count = 64, served = count * (hot.text.size + hot.packed.size);
    for (size_t i = 0; i < count; i++)
        read_block(&hot);
    make_passes(blocks, 2);
    REQUIRE(stored_bytes() > served / 2 && stored_bytes() < served / 2 + 6 * MIB);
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

SCENARIO(tiny_steps_are_not_kept)
{
    const struct block block = cached_block(0);
    const uint64_t before = stored_bytes();
    for (int round = 0; round < 8; round++)
        read_in_pieces(&block, 15, 1);
    REQUIRE(stored_bytes() < before + BLOCK);
}

SCENARIO(large_blocks_that_do_not_fit_are_not_stored_again_and_again)
{
    enum {
        COUNT = 8,
        ROUNDS = 8
    };
    static struct block blocks[COUNT];
    for (size_t i = 0; i < COUNT; i++)
        blocks[i] = make_block(FORMAT_ZLIB, 8 * MIB, i);
    configure_number("rss_threshold", rss_bytes() + 48 * MIB);
    configure("rss_target", "99%");
    for (size_t i = 0; i < (size_t)COUNT * ROUNDS; i++)
        read_block(&blocks[i % COUNT]);
    REQUIRE(hits() > 0 && statistic("discarded_bytes") < MIB * 12 * COUNT * 2);
}

SCENARIO(child_keeps_a_small_cache_and_not_a_large_one)
{
    const struct block *const blocks = many_blocks(), hot = cached_block(MANY);
    for (int is_large = 0; is_large < 2; is_large++) {
        make_passes(blocks, 4 * is_large);
        const uint64_t stored = stored_bytes(), in_parent = rss_bytes(), before = hits();
        const pid_t child = fork();
        if (child == 0) {
            REQUIRE(thread_count() == 1);
            REQUIRE(!is_large ||
                    (stored > MANY * BLOCK && rss_bytes() < in_parent - stored / 8 * 7));
            read_block(&hot);
            REQUIRE(hits() == before + !is_large);
            REQUIRE_HITS(read_block(&hot));
            _exit(0);
        }
        REQUIRE(succeeds(child) && stored_bytes() == stored);
    }
}

/* Without the shim, nothing hears that the program has been refused. */
SCENARIO(address_limit_is_left_to_the_program)
{
    const struct block *const blocks = many_blocks();
    (void)cached_block(MANY);
    const rlim_t limit = status_field("VmSize") * KIB + 64 * MIB;
    REQUIRE(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    sleep_for(50 * MILLISECOND);
    const uint64_t before = hits();
    make_passes(blocks, 6);
    REQUIRE(hits() > before && stored_bytes() <= limit / 16 + MIB);
    REQUIRE(mmap(NULL, 32 * MIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED);
}
