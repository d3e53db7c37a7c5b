/* New processes, made while the library is at work. */
#include <sched.h>
#include <setjmp.h>
#include <signal.h>
#include <spawn.h>
#include <sys/wait.h>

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

static void fork_and_wait(void)
{
    const pid_t child = fork();
    if (child == 0)
        _exit(0);
    REQUIRE(succeeds(child));
}

static _Atomic unsigned forks;

static void *fork_forever(void *unused)
{
    for (;; forks++)
        fork_and_wait();
    return unused;
}

SCENARIO(exit_while_threads_fork)
{
    for (int round = 0; round < 200; round++) {
        const pid_t child = fork();
        for (int i = 0; child == 0 && i < 3; i++)
            REQUIRE(pthread_create(&(pthread_t){0}, NULL, fork_forever, NULL) == 0);
        if (child == 0)
            exit(!EVENTUALLY(forks > 3));
        REQUIRE(succeeds(child));
    }
}

/* NOLINTBEGIN(bugprone-signal-handler,cert-sig30-c): programs do this, and glibc lets them. */
static void allocate_and_exit(int number)
{
    (void)number;
    spike(MIB);
    exit(0);
}

SCENARIO(child_is_signalled_at_birth)
{
    signal(SIGTERM, allocate_and_exit);
    for (int round = 0; round < 200; round++) {
        const pid_t child = fork();
        if (child == 0) {
            for (;;)
                pause();
        }
        REQUIRE(child > 0 && kill(child, SIGTERM) == 0 && succeeds(child));
    }
}

static volatile sig_atomic_t reaped;

static void reap_and_allocate(int number)
{
    (void)number;
    const int saved = errno;
    for (; waitpid(-1, NULL, WNOHANG) > 0; reaped++)
        free(touched(40000));
    errno = saved;
}

SCENARIO(children_end_during_later_forks)
{
    signal(SIGCHLD, reap_and_allocate);
    for (int round = 0; round < 300; round++) {
        if (fork() == 0)
            _exit(0);
    }
    REQUIRE(EVENTUALLY(reaped == 300));
}

static sigjmp_buf timed_out;

static void time_out(int number)
{
    siglongjmp(timed_out, number);
}

static void register_handlers(size_t index, void *unused)
{
    REQUIRE(index == 0 && !unused && pthread_atfork(NULL, NULL, NULL) == 0);
}

/* Nearly all of the loop's time is spent in fork, so nearly every signal arrives there. */
SCENARIO(signal_handler_jumps_out_of_a_fork)
{
    signal(SIGALRM, time_out);
    signal(SIGCHLD, SIG_IGN);
    for (volatile int round = 0; round < 30; round++) {
        if (sigsetjmp(timed_out, 1) != 0)
            continue;
        ualarm(2000, 0);
        while (fork() != 0) {
        }
        _exit(0);
    }
    run_threads(1, register_handlers, NULL);
}
/* NOLINTEND(bugprone-signal-handler,cert-sig30-c) */

static void register_or_fork(size_t role, void *unused)
{
    (void)unused;
    for (int i = 0; role == 0 && i < 1000; i++) {
        REQUIRE(pthread_atfork(NULL, NULL, NULL) == 0);
        sleep_for(20 * MICROSECOND);
    }
    if (role == 0)
        forks_are_done = true;
    while (!forks_are_done) {
        if (fork() == 0)
            _exit(pthread_atfork(NULL, NULL, NULL));
        (void)waitpid(-1, NULL, WNOHANG);
    }
}

/* glibc's list of handlers outgrows its first 48 places, and then grows a few more times. */
SCENARIO(handlers_are_registered_during_forks)
{
    run_threads(2, register_or_fork, NULL);
    while (wait(NULL) > 0) {
    }
}
