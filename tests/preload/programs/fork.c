/* New processes, made while the library is at work. */
#include <sched.h>
#include <spawn.h>

#include "scenario.h"

SCENARIO(child_can_unshare)
{
    need_user_namespaces();
    char *const block = touched(48 * MIB);
    start_reclaimer();
    const pid_t child = fork();
    if (child == 0) {
        spike(MIB);
        _exit(thread_count() != 1 || unshare(CLONE_NEWUSER) != 0);
    }
    REQUIRE(succeeds(child));
    free(block);
}

SCENARIO(child_gets_its_own_thread)
{
    start_reclaimer();
    const pid_t child = fork();
    if (child == 0) {
        spike(48 * MIB);
        _exit(thread_count() != 2 || !EVENTUALLY(rss_bytes() < 24 * MIB));
    }
    REQUIRE(succeeds(child));
}

static void allocate_in_handler(void)
{
    spike(MIB);
    malloc_trim(0);
}

SCENARIO(fork_and_spawn_during_reclaim)
{
    char *const block = touched(MIB);
    pattern_fill(block, MIB, 5);
    REQUIRE(pthread_atfork(allocate_in_handler, allocate_in_handler, allocate_in_handler) == 0);
    keep_reclaiming();
    for (int round = 0; round < 20; round++) {
        pid_t child = fork();
        if (child == 0) {
            spike(6 * MIB);
            exit(!pattern_holds(block, MIB, 5));
        }
        REQUIRE(succeeds(child));
        REQUIRE(posix_spawnp(&child, "true", NULL, NULL, (char *[]){"true", NULL}, environ) == 0);
        REQUIRE(succeeds(child));
    }
    free(block);
}

/*
 * jemalloc marks an arena while it purges, and purges no marked one. A child that was forked just
 * then would keep the mark for good. The pages leave the statistics as the purge starts.
 */
SCENARIO(child_forked_during_decay_can_trim)
{
    start_reclaimer();
    for (int round = 0; round < 4; round++) {
        malloc_trim(0);
        free(touched(48 * MIB));
        while (mallinfo2().keepcost > 24 * MIB) {
        }
        const pid_t child = fork();
        if (child == 0) {
            const uint64_t before = rss_bytes();
            spike(8 * MIB);
            malloc_trim(0);
            _exit(rss_bytes() > min_u64(before + 4 * MIB, 24 * MIB));
        }
        REQUIRE(succeeds(child));
    }
}

/* NOLINTBEGIN(clang-analyzer-*): shells do this, whatever POSIX says. */
SCENARIO(vfork_child_allocates)
{
    const pid_t child = vfork();
    if (child == 0) {
        enlarge_heap();
        _exit(thread_count() != 1);
    }
    REQUIRE(succeeds(child));
    start_reclaimer();
    spike(48 * MIB);
    REQUIRE(EVENTUALLY(rss_bytes() < 24 * MIB));
}
/* NOLINTEND(clang-analyzer-*) */

static FILE *long_line;
static _Atomic bool forks_are_done;

static void fork_flush_or_read(size_t role, void *unused)
{
    (void)unused;
    for (int round = 0; role == 0 && round < 300; round++) {
        const pid_t child = fork();
        if (child == 0)
            _exit(!fopen("/dev/null", "r"));
        REQUIRE(succeeds(child));
    }
    if (role == 0)
        forks_are_done = true;
    while (role == 1 && !forks_are_done)
        fflush(NULL);
    while (role == 2 && !forks_are_done) {
        char *line = NULL;
        rewind(long_line);
        REQUIRE(getline(&line, &(size_t){0}, long_line) == 200000);
        free(line);
    }
}

/* fork wants the list of streams, whose holder wants a stream, whose holder calls realloc. */
SCENARIO(fork_among_streams)
{
    REQUIRE((long_line = tmpfile()) && fprintf(long_line, "%200000s", "") == 200000);
    run_threads(3, fork_flush_or_read, NULL);
}
