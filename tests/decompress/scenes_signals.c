/* Handlers that fork while the cache is at work. */
#include <signal.h>
#include <sys/time.h>

#include "decompress/blocks.h"

static volatile sig_atomic_t forks;

/* NOLINTBEGIN(bugprone-signal-handler,cert-sig30-c): no call of malloc is interrupted. */
static void fork_and_wait(int number)
{
    (void)number;
    const int saved = errno;
    const pid_t child = fork();
    if (child == 0)
        _exit(0);
    REQUIRE(succeeds(child));
    forks++;
    errno = saved;
}
/* NOLINTEND(bugprone-signal-handler,cert-sig30-c) */

static void interrupt_in(long microseconds)
{
    REQUIRE(setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = microseconds}, NULL) ==
            0);
}

static void decode_without_malloc(const struct block *block)
{
    static struct arena arena;
    arena.used = 0;
    z_stream stream = {.zalloc = from_arena, .zfree = free_nothing, .opaque = &arena};
    begin(&stream, block, 15);
    advance(&stream, block, block->text.size, SIZE_MAX);
    REQUIRE(subject.inflateEnd(&stream) == Z_OK);
}

/* After a pause, a stream's first step reads how much room there is. */
SCENARIO(handler_forks_during_a_look_at_the_room)
{
    (void)cached_block(0);
    signal(SIGALRM, fork_and_wait);
    for (int round = 0; round < 40; round++) {
        const struct block block = make_block(FORMAT_ZLIB, 4 * KIB, (uint64_t)round + 1);
        decode_without_malloc(&block);
        sleep_for(25 * MILLISECOND);
        interrupt_in(5 + 5 * round);
        decode_without_malloc(&block);
        REQUIRE(EVENTUALLY(forks == round + 1));
    }
}

static long delay;

static void interrupt_soon(void)
{
    if (delay > 0)
        interrupt_in(delay);
    delay = 0;
}

/* Its fork handler comes before any library's. */
static void register_first(void)
{
    REQUIRE(pthread_atfork(NULL, NULL, interrupt_soon) == 0);
}

__attribute__((used, section(".preinit_array"))) static void (*const early)(void) = register_first;

SCENARIO(handler_forks_while_a_child_empties_its_cache)
{
    for (uint64_t seed = 0; seed < 32; seed++)
        (void)cached_block(seed);
    REQUIRE(stored_bytes() > 8 * MIB);
    signal(SIGALRM, fork_and_wait);
    for (int round = 0; round < 100; round++) {
        delay = 10 + 10 * round;
        const pid_t child = fork();
        if (child == 0)
            _exit(!EVENTUALLY(forks == 1));
        delay = 0;
        REQUIRE(succeeds(child));
    }
}
