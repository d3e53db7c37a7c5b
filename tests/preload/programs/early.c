/* A program that makes thread keys and registers fork handlers before any constructor has run. */
#include <signal.h>
#include <threads.h>

#include "scenario.h"

/* Code that avoids -lpthread does this. It then gets libc's old function, and not the stub. */
#pragma weak pthread_atfork

int __register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void), void *dso);
int __cxa_atexit(void (*handler)(void *), void *context, void *dso);
__attribute__((weak)) size_t nallocx(size_t size, int flags);

/* A scenario sets these. Without the shim, they run between the library's handlers. */
static void (*in_prepare)(void), (*in_child)(void), (*after_destructors)(void);

static void prepare(void)
{
    if (in_prepare)
        in_prepare();
}

static void child(void)
{
    if (in_child)
        in_child();
}

static void last_exit_handler(void *unused)
{
    (void)unused;
    if (after_destructors)
        after_destructors();
}

static void make_keys(bool as_c11)
{
    for (int i = 0; i < 40; i++) {
        if (as_c11)
            REQUIRE(tss_create(&(tss_t){0}, NULL) == thrd_success);
        else
            REQUIRE(pthread_key_create(&(pthread_key_t){0}, NULL) == 0);
    }
}

/* EARLY lists the steps, a letter each. It is too soon for getenv. */
static void take_steps(int argc, char **argv, char **variables)
{
    (void)argc, (void)argv;
    while (*variables && strncmp(*variables, "EARLY=", 6) != 0)
        variables++;
    for (const char *step = *variables ? *variables + 6 : ""; *step; step++) {
        if (*step == 'k' || *step == 't')
            make_keys(*step == 't');
        if (*step == 'n')
            REQUIRE(nallocx(1, 0) > 0);
        if (*step == 'h')
            REQUIRE(__register_atfork(prepare, NULL, child, NULL) == 0);
        if (*step == 'w' && !pthread_atfork)
            skip("this libc has no pthread_atfork for a weak reference");
        if (*step == 'w')
            REQUIRE(pthread_atfork(prepare, NULL, child) == 0);
    }
    REQUIRE(__cxa_atexit(last_exit_handler, NULL, NULL) == 0);
}

__attribute__((used, section(".preinit_array"))) static void (*const early)(int, char **,
                                                                            char **) = take_steps;

/* NOLINTBEGIN(bugprone-signal-handler,cert-sig30-c): programs do this, and glibc lets them. */
static void fork_and_wait(void)
{
    const pid_t process = fork();
    if (process == 0)
        _exit(0);
    REQUIRE(succeeds(process));
}
/* NOLINTEND(bugprone-signal-handler,cert-sig30-c) */

static void free_first(size_t index, void *blocks)
{
    free(((void **)blocks)[index]);
    if (index % 2)
        spike_in(64 * KIB, 1000);
}

SCENARIO(threads_come_and_go)
{
    for (size_t round = 0; round < 100; round++) {
        void *blocks[8];
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            blocks[i] = touched(10);
        run_threads(COUNT_OF(blocks), free_first, blocks);
        free(touched(1 + round * 20000));
    }
}

static void fork_and_grow(size_t index, void *unused)
{
    (void)index, (void)unused;
    const pid_t process = fork();
    if (process == 0) {
        start_reclaimer();
        _exit(thread_count() != 2);
    }
    REQUIRE(succeeds(process));
}

SCENARIO(a_new_thread_forks)
{
    fork_and_wait();
    run_threads(1, fork_and_grow, NULL);
}

/* A jemalloc that starts before the shim pads large blocks, and staggers them within its pages. */
SCENARIO(large_blocks_grow_in_place)
{
    for (uint64_t round = 0; round < 4; round++) {
        char *const block = realloc(touched(2 * MIB), 4 * MIB);
        REQUIRE(block && (uintptr_t)block % heap_page_size() == 0);
        pattern_fill(block, 4 * MIB, round);
        REQUIRE(realloc(block, 6 * MIB) == block);
        free(touched(6 * MIB));
        REQUIRE(pattern_holds(block, 4 * MIB, round));
        malloc_trim(0);
    }
}

SCENARIO(does_nothing)
{
}

static void allocate(void)
{
    spike(MIB);
}

SCENARIO(handlers_allocate)
{
    in_prepare = in_child = allocate;
    fork_and_wait();
}

/* Only the fork handlers let a child start a thread. */
static void fork_and_use_the_library(void)
{
    const pid_t process = fork();
    if (process == 0)
        _exit(!purgeable_malloc(1) || thread_count() != 2);
    REQUIRE(succeeds(process));
}

SCENARIO(fork_after_the_destructors)
{
    after_destructors = fork_and_use_the_library;
}

static volatile sig_atomic_t signals;

static void count_and_fork(int number)
{
    (void)number;
    signals++;
    in_prepare = NULL;
    fork_and_wait();
}

static void raise_first_user_signal(void)
{
    raise(SIGUSR1);
}

SCENARIO(signal_handler_forks_during_a_fork)
{
    signal(SIGUSR1, count_and_fork);
    for (int round = 1; round <= 2; round++) {
        in_prepare = raise_first_user_signal;
        fork_and_wait();
        /* The second round has the library's thread. */
        REQUIRE(signals == round && purgeable_malloc(1));
    }
}

static void count(int number)
{
    (void)number;
    signals++;
}

static void expect_urgent_signals(void)
{
    const int numbers[] = {SIGSEGV, SIGSYS, SIGPWR, SIGUSR1, SIGUSR2, SIGRTMIN + 1};
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        signals = 0;
        signal(numbers[i], count);
        REQUIRE(raise(numbers[i]) == 0 && signals == 1);
    }
}

static void fork_on_a_thread(size_t index, void *unused)
{
    (void)index, (void)unused;
    fork_and_wait();
}

SCENARIO(a_forking_thread_can_be_suspended)
{
    in_prepare = expect_urgent_signals;
    run_threads(1, fork_on_a_thread, NULL);
}

static void change_mask(int how, int number)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, number);
    REQUIRE(pthread_sigmask(how, &set, NULL) == 0);
}

static bool is_blocked(int number)
{
    sigset_t set;
    return pthread_sigmask(SIG_BLOCK, NULL, &set) == 0 && sigismember(&set, number);
}

static void unblock_hangup(void)
{
    change_mask(SIG_UNBLOCK, SIGHUP);
}

SCENARIO(fork_keeps_the_signal_mask)
{
    change_mask(SIG_BLOCK, SIGHUP);
    change_mask(SIG_BLOCK, SIGINT);
    in_child = unblock_hangup;
    const pid_t process = fork();
    REQUIRE(is_blocked(SIGINT) && !is_blocked(SIGTERM) && is_blocked(SIGHUP) == (process != 0));
    if (process == 0)
        _exit(0);
    REQUIRE(succeeds(process));
}
