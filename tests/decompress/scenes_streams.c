/* What may become of a stream: other threads, forks, no end, no memory. */
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/resource.h>

#include "decompress/blocks.h"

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

static void *mark(void *stream)
{
    (void)subject.inflateMark(stream);
    return NULL;
}

static atomic_bool reader_is_held;

static void hold_reader(int number)
{
    (void)number;
    atomic_store(&reader_is_held, true);
    /* It may have been caught with a lock that the fork needs. */
    for (int naps = 0; naps < 1000 && atomic_load(&reader_is_held); naps++)
        (void)poll(NULL, 0, 1);
}

/* A signal holds the reader up wherever it has got to, which in most rounds is the catch-up. */
static void fork_during_a_catch_up(const struct block *block, z_stream *stream, int round,
                                   pid_t (*make_child)(void))
{
    REQUIRE(signal(SIGUSR1, hold_reader) != SIG_ERR);
    advance(stream, block, BLOCK / 8 * 7, SIZE_MAX);
    const void *const owner = *(void **)stream->state;
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, mark, stream) == 0);
    bool has_ended = false;
    while (!has_ended && *(void *volatile *)stream->state == owner)
        has_ended = pthread_tryjoin_np(thread, NULL) == 0;
    usleep(round % 4 * 50);
    if (!has_ended)
        (void)pthread_kill(thread, SIGUSR1);
    while (!has_ended && !atomic_load(&reader_is_held))
        has_ended = pthread_tryjoin_np(thread, NULL) == 0;
    const pid_t child = make_child();
    atomic_store(&reader_is_held, false);
    if (round % 2)
        (void)subject.inflateMark(stream);
    REQUIRE(child == 0 || has_ended || pthread_join(thread, NULL) == 0);
    advance(stream, block, BLOCK, 1000);
    REQUIRE(stream->total_out == BLOCK && subject.inflateEnd(stream) == Z_OK);
    if (child == 0)
        _exit(0);
    REQUIRE(succeeds(child));
}

SCENARIO(child_finishes_a_catch_up_that_the_fork_cut_short)
{
    const struct block block = cached_block(0);
    for (int round = 0; round < 40; round++) {
        z_stream stream = {0};
        begin(&stream, &block, 15);
        fork_during_a_catch_up(&block, &stream, round, fork);
    }
}

static void give_up(int number)
{
    _exit(128 + number);
}

/* The first process of a namespace gets only the signals that it handles. */
static pid_t fork_as_first_process(void)
{
    REQUIRE(unshare(CLONE_NEWPID) == 0);
    const pid_t child = fork();
    if (child == 0) {
        REQUIRE(getpid() == 1 && signal(SIGALRM, give_up) != SIG_ERR);
        alarm(20);
    }
    return child;
}

/* A process can make only one namespace for its children, so each round has processes of its own.
 */
SCENARIO(child_with_its_parents_pid_finishes_a_catch_up)
{
    if (unshare(CLONE_NEWUSER) != 0)
        skip("no user namespaces");
    for (int round = 0; round < 8; round++) {
        const pid_t outer = fork();
        const pid_t first = outer == 0 ? fork_as_first_process() : outer;
        if (first == 0) {
            const struct block block = cached_block(0);
            z_stream stream = {0};
            begin(&stream, &block, 15);
            fork_during_a_catch_up(&block, &stream, round, fork_as_first_process);
            _exit(0);
        }
        REQUIRE(succeeds(first));
        if (outer == 0)
            _exit(0);
    }
}

static void begin_afresh(size_t index, void *context)
{
    (void)index;
    struct shared *const shared = context;
    shared->stream = (z_stream){0};
    begin(&shared->stream, &shared->block, 15);
}

SCENARIO(child_finishes_a_catch_up_after_an_initialisation_was_left_by_longjmp)
{
    static jmp_buf failure;
    static struct arena arena = {.on_failure = &failure};
    static struct shared shared = {
        .stream = {.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena}};
    shared.block = cached_block(0);
    if (setjmp(failure) == 0)
        begin(&shared.stream, &shared.block, 15);
    for (int round = 0; round < 12; round++) {
        run_threads(1, begin_afresh, &shared);
        fork_during_a_catch_up(&shared.block, &shared.stream, round, fork);
    }
}

static uint64_t held_by_many_streams(const struct block *block)
{
    z_stream streams[48] = {0};
    const uint64_t before = hits();
    for (size_t i = 0; i < COUNT_OF(streams); i++) {
        begin(&streams[i], block, 15);
        advance(&streams[i], block, 1, SIZE_MAX);
    }
    for (size_t i = 0; i < COUNT_OF(streams); i++)
        REQUIRE(subject.inflateEnd(&streams[i]) == Z_OK);
    return (hits() - before) * (block->text.size + block->packed.size);
}

SCENARIO(open_streams_hold_only_so_much)
{
    const struct block block = make_block(FORMAT_ZLIB, 4 * MIB, 0);
    REQUIRE_HITS(read_block(&block));
    const uint64_t most = held_by_many_streams(&block);
    REQUIRE(most > 112 * MIB && most <= 128 * MIB);
    configure_number("rss_threshold", rss_bytes() + 64 * MIB);
    sleep_for(50 * MILLISECOND);
    const uint64_t half_of_the_room = held_by_many_streams(&block);
    REQUIRE(half_of_the_room > 16 * MIB && half_of_the_room < 48 * MIB);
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

SCENARIO(errno_is_kept_when_memory_runs_out)
{
    const struct block block = cached_block(0), other = make_block(FORMAT_ZLIB, 8 * MIB, 1);
    static struct arena arena;
    z_stream replayed = {.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
    begin(&replayed, &block, 15);
    advance(&replayed, &block, BLOCK / 2, SIZE_MAX);
    read_block(&other);
    read_block(&other);
    z_stream recorded = {0};
    begin(&recorded, &other, 15);
    advance(&recorded, &other, other.text.size - BLOCK, SIZE_MAX);
    use_up_memory();
    errno = EDOM;
    (void)subject.inflateMark(&replayed);
    REQUIRE(errno == EDOM);
    REQUIRE(subject.inflateEnd(&recorded) == Z_OK && errno == EDOM);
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

SCENARIO(open_recordings_take_few_addresses)
{
    (void)cached_block(0);
    const struct block block = make_block(FORMAT_ZLIB, BLOCK, 1);
    static z_stream streams[1000];
    const uint64_t before = status_field("VmSize") * KIB;
    for (size_t i = 0; i < COUNT_OF(streams); i++) {
        begin(&streams[i], &block, 15);
        advance(&streams[i], &block, 1, SIZE_MAX);
    }
    REQUIRE(status_field("VmSize") * KIB < before + 200 * MIB);
}

static void *read_with_cancellation_pending(void *block)
{
    REQUIRE(pthread_cancel(pthread_self()) == 0);
    for (int round = 0; round < 20; round++)
        read_block(block);
    return NULL;
}

SCENARIO(no_call_is_a_cancellation_point)
{
    struct block block = make_block(FORMAT_ZLIB, BLOCK, 0);
    pthread_t thread;
    void *result;
    REQUIRE(pthread_create(&thread, NULL, read_with_cancellation_pending, &block) == 0);
    REQUIRE(pthread_join(thread, &result) == 0 && result == NULL && hits() > 0);
}

static struct block signalled;

static void read_in_handler(int number)
{
    (void)number;
    static struct arena arena;
    arena.used = 0;
    z_stream stream = {.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
    begin(&stream, &signalled, 15);
    advance(&stream, &signalled, BLOCK, SIZE_MAX);
    REQUIRE(subject.inflateEnd(&stream) == Z_OK);
}

SCENARIO(signal_handler_never_comes_to_malloc)
{
    signalled = make_block(FORMAT_ZLIB, BLOCK, 0);
    const struct sigaction action = {.sa_handler = read_in_handler};
    REQUIRE(sigaction(SIGUSR1, &action, NULL) == 0);
    const struct mallinfo2 before = mallinfo2();
    for (int round = 0; round < 20; round++)
        REQUIRE(raise(SIGUSR1) == 0);
    const struct mallinfo2 after = mallinfo2();
    REQUIRE(after.uordblks == before.uordblks && after.arena == before.arena &&
            thread_count() == 1);
}
