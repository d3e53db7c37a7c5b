/* Programs that give zlib an allocator of their own, which may fail or leave by longjmp. */
#include <sys/mman.h>

#include "decompress/blocks.h"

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

static void *refuse_or_jump(void *opaque, uInt count, uInt size)
{
    return ((struct arena *)opaque)->on_failure ? from_arena(opaque, count, size) : NULL;
}

/* Asking for the window again in a reader's catch-up would leave other readers waiting for good. */
SCENARIO(refused_window_fails_the_stream_and_is_not_asked_for_later)
{
    const struct block block = cached_block(0);
    static struct arena arena;
    static jmp_buf failure;
    static z_stream stream = {.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
    static uint8_t output[16 * KIB];
    begin(&stream, &block, 15);
    stream.zalloc = refuse_or_jump;
    stream.avail_in = block.packed.size;
    stream.next_out = output;
    stream.avail_out = sizeof output;
    REQUIRE(subject.inflate(&stream, Z_NO_FLUSH) == Z_OK);
    arena.on_failure = &failure;
    if (setjmp(failure) != 0)
        REQUIRE(!"the allocator is left alone");
    (void)subject.inflateMark(&stream);
    REQUIRE(subject.inflate(&stream, Z_NO_FLUSH) == Z_MEM_ERROR);

    /* The next stream gets one. */
    REQUIRE(subject.inflateReset(&stream) == Z_OK);
    arena.on_failure = NULL;
    stream.zalloc = from_arena;
    stream.next_in = block.packed.data;
    advance(&stream, &block, BLOCK / 2, SIZE_MAX);
    arena.on_failure = &failure;
    (void)subject.inflateMark(&stream);
    REQUIRE(subject.inflateEnd(&stream) == Z_OK);
    REQUIRE_HITS(read_block(&block));
}

static void inflate_rest(z_stream *stream, const struct block *block, int flush)
{
    static uint8_t output[BLOCK];
    stream->next_in = block->packed.data;
    stream->avail_in = block->packed.size;
    stream->next_out = output;
    stream->avail_out = sizeof output;
    REQUIRE(subject.inflate(stream, flush) == Z_STREAM_END && stream->total_out == BLOCK);
}

static void read_raw_and_ask(const struct block *block, bool asks)
{
    static struct arena arena;
    static jmp_buf failure;
    static z_stream stream;
    static uint8_t dictionary[32 * KIB];
    arena.used = 0;
    arena.on_failure = NULL;
    stream = (z_stream){.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
    begin(&stream, block, -15);
    inflate_rest(&stream, block, Z_NO_FLUSH);
    arena.on_failure = &failure;
    if (setjmp(failure) != 0)
        REQUIRE(!"the allocator is left alone");
    uInt size = sizeof dictionary;
    REQUIRE(!asks || subject.inflateGetDictionary(&stream, dictionary, &size) == Z_OK);
    REQUIRE(size == sizeof dictionary && subject.inflateEnd(&stream) == Z_OK);
}

SCENARIO(raw_stream_gets_its_window_in_the_call_that_ends_it)
{
    const struct block block = make_block(FORMAT_RAW, BLOCK, 1);
    for (int round = 0; round < 8; round++)
        read_raw_and_ask(&block, false);
    REQUIRE_HITS(read_raw_and_ask(&block, false));
    read_raw_and_ask(&block, true);
}

SCENARIO(window_is_asked_for_again_after_a_longjmp_but_not_by_a_reader)
{
    const struct block block = cached_block(0);
    static struct arena arena;
    static jmp_buf failure;
    static z_stream stream = {.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
    begin(&stream, &block, 15);
    for (volatile int round = 0; round < 2; round++) {
        arena.on_failure = &failure;
        if (setjmp(failure) == 0) {
            advance(&stream, &block, BLOCK / 2, SIZE_MAX);
            REQUIRE(!"the allocator jumps");
        }
        if (setjmp(failure) != 0)
            REQUIRE(!"the allocator is left alone");
        if (round == 1)
            (void)subject.inflateMark(&stream);
        REQUIRE(subject.inflateReset(&stream) == Z_OK);
    }
    arena.on_failure = NULL;
    stream.next_in = block.packed.data;
    advance(&stream, &block, BLOCK, SIZE_MAX);
    REQUIRE(subject.inflateEnd(&stream) == Z_OK);
}

SCENARIO(reader_does_not_write_to_the_stream)
{
    const struct block block = cached_block(0);
    z_stream *const stream =
        mmap(NULL, sizeof *stream, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    z_stream copy;
    begin(stream, &block, 15);
    advance(stream, &block, BLOCK / 2, SIZE_MAX);
    REQUIRE(mprotect(stream, sizeof *stream, PROT_READ) == 0);
    REQUIRE(subject.inflateCopy(&copy, stream) == Z_OK);
    REQUIRE(mprotect(stream, sizeof *stream, PROT_READ | PROT_WRITE) == 0);
    advance(&copy, &block, BLOCK, SIZE_MAX);
    advance(stream, &block, BLOCK, SIZE_MAX);
    REQUIRE(subject.inflateEnd(&copy) == Z_OK && subject.inflateEnd(stream) == Z_OK);
}

static void *initialise(void *stream)
{
    *(z_stream *)stream = (z_stream){0};
    REQUIRE(subject.inflateInit2_(stream, 15, ZLIB_VERSION, sizeof(z_stream)) == Z_OK);
    return NULL;
}

SCENARIO(initialisation_that_was_left_by_longjmp_hides_no_reset)
{
    const struct block block = cached_block(0);
    static jmp_buf failure;
    static struct arena arena = {.on_failure = &failure};
    static z_stream stream = {.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
    if (setjmp(failure) == 0)
        begin(&stream, &block, 15);
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, initialise, &stream) == 0);
    REQUIRE(pthread_join(thread, NULL) == 0);
    for (int round = 0; round < 2; round++) {
        stream.next_in = block.packed.data;
        advance(&stream, &block, BLOCK, SIZE_MAX);
        REQUIRE(stream.total_out == BLOCK && subject.inflateReset(&stream) == Z_OK);
    }
}

SCENARIO(copy_takes_the_place_of_a_dropped_stream)
{
    const struct block dropped = cached_block(0), block = make_block(FORMAT_ZLIB, BLOCK, 1);
    static struct arena arenas[2];
    z_stream streams[2], copy;
    for (size_t i = 0; i < 2; i++) {
        streams[i] = (z_stream){.zalloc = from_arena, .zfree = free_nothing, .opaque = &arenas[i]};
        begin(&streams[i], i ? &block : &dropped, 15);
        advance(&streams[i], i ? &block : &dropped, BLOCK / 2, SIZE_MAX);
    }
    arenas[0].used = 0;
    streams[1].opaque = &arenas[0];
    REQUIRE(subject.inflateCopy(&copy, &streams[1]) == Z_OK && copy.state == streams[0].state);
    advance(&copy, &block, BLOCK, SIZE_MAX);
    REQUIRE(copy.total_out == BLOCK && subject.inflateEnd(&copy) == Z_OK);
}

/* Each stream counts the whole entry, though they share it. */
static void check_window(const struct block block, int bits)
{
    static struct arena arena;
    arena.used = 0;
    z_stream stream = {.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
    begin(&stream, &block, bits);
    const uint64_t before = hits(), without_window = arena.used;
    for (int round = 0; round < 4; round++) {
        advance(&stream, &block, BLOCK / 2, SIZE_MAX);
        REQUIRE(arena.used == without_window + 32 * KIB);
        advance(&stream, &block, BLOCK, round < 3 ? SIZE_MAX : 1000);
        REQUIRE(arena.used == without_window + 32 * KIB && subject.inflateReset(&stream) == Z_OK);
        stream.next_in = block.packed.data;
    }
    REQUIRE(hits() == before + 3);
}

SCENARIO(window_is_allocated_when_zlib_would)
{
    const struct block block = cached_block(0);
    for (int round = 0; round < 8; round++) {
        read_in_pieces(&block, 32, SIZE_MAX);
        read_in_pieces(&block, 47, SIZE_MAX);
    }
    check_window(block, 15);
    check_window(block, 32);
}

static void begin_with_no_input(z_stream *stream, const struct block *block, int bits)
{
    static Bytef output;
    begin(stream, block, bits);
    stream->next_out = &output;
    stream->avail_in = stream->avail_out = 0;
    REQUIRE(subject.inflate(stream, Z_NO_FLUSH) == Z_BUF_ERROR);
}

/* The size is left to the header, and the first call does not have that. */
SCENARIO(window_of_unknown_size_is_allocated_too)
{
    const struct block block = cached_block(0);
    static struct arena arena;
    for (int round = 0; round < 20; round++) {
        arena.used = 0;
        z_stream stream = {.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
        begin_with_no_input(&stream, &block, 32);
        const size_t without_window = arena.used;
        advance(&stream, &block, BLOCK / 2, SIZE_MAX);
        REQUIRE(arena.used >= without_window + 32 * KIB);
        advance(&stream, &block, BLOCK, SIZE_MAX);
        REQUIRE(subject.inflateEnd(&stream) == Z_OK);
    }
}

static void jump_and_reset(const struct block block, int bits,
                           void (*start)(z_stream *, const struct block *, int))
{
    static struct arena arena;
    static jmp_buf failure;
    static z_stream stream;
    stream = (z_stream){.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
    for (int round = 0; round < 20; round++) {
        arena.used = 0;
        start(&stream, &block, bits);
        advance(&stream, &block, BLOCK, SIZE_MAX);
        REQUIRE(subject.inflateEnd(&stream) == Z_OK);
    }
    arena.used = 0;
    start(&stream, &block, bits);
    arena.on_failure = &failure;
    if (setjmp(failure) == 0) {
        advance(&stream, &block, BLOCK, SIZE_MAX);
        REQUIRE(!"no window was allocated");
    }
    arena.on_failure = NULL;
    REQUIRE(subject.inflateReset(&stream) == Z_OK && subject.inflateMark(&stream) == -65536);
    stream.next_in = block.packed.data;
    advance(&stream, &block, BLOCK, SIZE_MAX);
}

SCENARIO(stream_is_reset_after_its_allocator_has_jumped)
{
    const struct block block = cached_block(0);
    jump_and_reset(block, 15, begin);
    jump_and_reset(block, 32, begin_with_no_input);
}

/* The first call is a hit, and the second is not, so it is zlib that asks for the window. */
SCENARIO(allocator_jumps_from_a_call_that_departs)
{
    const struct block block = cached_block(0);
    static struct arena arena;
    static jmp_buf failure;
    static z_stream stream = {.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
    for (int round = 0;; round++) {
        arena.used = 0;
        begin(&stream, &block, 15);
        stream.next_out = arena.bytes + sizeof arena.bytes - 1;
        stream.avail_out = 1;
        stream.avail_in = block.packed.size;
        REQUIRE(subject.inflate(&stream, Z_BLOCK) == Z_OK && stream.total_out == 0);
        if (round == 19)
            break;
        advance(&stream, &block, BLOCK, SIZE_MAX);
        REQUIRE(subject.inflateEnd(&stream) == Z_OK);
    }
    arena.on_failure = &failure;
    if (setjmp(failure) == 0) {
        advance(&stream, &block, BLOCK, 1000);
        REQUIRE(!"no window was allocated");
    }
    REQUIRE(subject.inflateReset(&stream) == Z_OK && subject.inflateMark(&stream) == -65536);
}
