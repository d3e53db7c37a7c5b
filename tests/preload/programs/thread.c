/* The library's thread, inside a program that knows nothing of it. */
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/resource.h>

#include "scenario.h"

SCENARIO(thread_starts_late)
{
    spike(8 * MIB);
    REQUIRE(thread_count() == 1);
    spike(48 * MIB);
    REQUIRE(thread_count() == 2);
}

SCENARIO(thread_never_starts)
{
    enlarge_heap();
    REQUIRE(thread_count() == 1);
}

SCENARIO(unshare_with_a_small_heap)
{
    need_user_namespaces();
    spike(8 * MIB);
    REQUIRE(unshare(CLONE_NEWUSER) == 0);
}

static void grow_arena(size_t index, void *unused)
{
    (void)unused;
    void *blocks[64];
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = index % 2 ? malloc(MIB) : memalign(4096, MIB);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        free(blocks[i]);
}

SCENARIO(threads_grow_the_heap_at_once)
{
    run_threads(8, grow_arena, NULL);
    REQUIRE(EVENTUALLY(thread_count() == 2));
}

/* The signals are blocked only after the thread has started, so it did not inherit that. */
SCENARIO(sigwait_gets_its_signals)
{
    start_reclaimer();
    const int numbers[] = {SIGTERM, SIGINT, SIGHUP, SIGUSR1, SIGALRM, SIGRTMIN};
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        sigset_t set, previous;
        sigemptyset(&set);
        sigaddset(&set, numbers[i]);
        REQUIRE(sigprocmask(SIG_BLOCK, &set, &previous) == 0);
        REQUIRE(!sigismember(&previous, numbers[i]) && kill(getpid(), numbers[i]) == 0);
        sleep_for(10 * MILLISECOND);
        int received;
        REQUIRE(sigwait(&set, &received) == 0 && received == numbers[i]);
    }
}

static void say_goodbye(void)
{
    printf("handler\n");
}

static void leave_output_buffered(void)
{
    REQUIRE(atexit(say_goodbye) == 0);
    printf("buffered\n");
}

SCENARIO(main_calls_pthread_exit)
{
    start_reclaimer();
    leave_output_buffered();
    pthread_exit(NULL);
}

static void *outlive(void *main_thread)
{
    REQUIRE(pthread_join((pthread_t)main_thread, NULL) == 0);
    spike(48 * MIB);
    REQUIRE(EVENTUALLY(rss_bytes() < 24 * MIB));
    printf("worker\n");
    return NULL;
}

SCENARIO(worker_outlives_main)
{
    leave_output_buffered();
    pthread_t worker;
    REQUIRE(pthread_create(&worker, NULL, outlive, (void *)pthread_self()) == 0);
    pthread_exit(NULL);
}

/* In an empty root there is no /proc to count the threads in. */
SCENARIO(main_calls_pthread_exit_without_proc)
{
    start_reclaimer();
    if (chroot(".") != 0)
        skip("chroot is not allowed");
    leave_output_buffered();
    pthread_exit(NULL);
}

SCENARIO(program_reuses_every_descriptor)
{
    start_reclaimer();
    for (int descriptor = 3; descriptor < 1024; descriptor++)
        close(descriptor);
    const int file = open("data", O_RDWR | O_CREAT, 0600);
    REQUIRE(file == 3 && pwrite(file, "1 1 1 1", 7, 0) == 7);
    for (int descriptor = 4; descriptor < 32; descriptor++)
        REQUIRE(dup(file) == descriptor);
    spike(48 * MIB);
    REQUIRE(EVENTUALLY(rss_bytes() < 24 * MIB));
    REQUIRE(lseek(file, 0, SEEK_CUR) == 0 && lseek(file, 0, SEEK_END) == 7);
    for (int descriptor = 3; descriptor < 32; descriptor++)
        REQUIRE(close(descriptor) == 0);
}

SCENARIO(thread_holds_no_descriptor_of_the_program)
{
    int ends[2];
    char byte;
    REQUIRE(pipe2(ends, O_NONBLOCK) == 0);
    start_reclaimer();
    REQUIRE(dup(ends[0]) == ends[1] + 1);
    REQUIRE(close(ends[1]) == 0 && read(ends[0], &byte, 1) == 0);
}

static void *idle(void *unused)
{
    return unused;
}

/* The threshold is 64M. */
static void require_reclaim_without_a_thread(void)
{
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, idle, NULL) != 0);
    spike(48 * MIB);
    REQUIRE(thread_count() == 1 && rss_bytes() > 48 * MIB);
    free(touched(32 * MIB));
    REQUIRE(peak_rss_bytes() < 64 * MIB);
    (void)map_touched(24 * MIB);
    spike(16 * MIB);
    REQUIRE(rss_bytes() < 64 * MIB);
}

static void set_default_stack(size_t size)
{
    pthread_attr_t attributes;
    REQUIRE(pthread_attr_init(&attributes) == 0);
    REQUIRE(pthread_attr_setstacksize(&attributes, size) == 0);
    REQUIRE(pthread_setattr_default_np(&attributes) == 0);
}

SCENARIO(no_more_threads_are_allowed)
{
    REQUIRE(setrlimit(RLIMIT_NPROC, &(struct rlimit){0, 0}) == 0);
    /* The limit does not bind root. */
    if (getuid() == 0 && setuid(65534) != 0)
        skip("cannot give up root");
    require_reclaim_without_a_thread();
}

SCENARIO(address_space_is_tight)
{
    set_default_stack(256 * MIB);
    const rlim_t limit = status_field("VmSize") * KIB + 200 * MIB;
    REQUIRE(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    require_reclaim_without_a_thread();
    errno = 0;
    void *const refused = malloc(GIB);
    REQUIRE(!refused && errno == ENOMEM);
    free(touched(MIB));
}

static void *allocate_while_cancelled(void *finished)
{
    REQUIRE(pthread_cancel(pthread_self()) == 0);
    spike(48 * MIB);
    malloc_trim(0);
    *(bool *)finished = true;
    pthread_testcancel();
    return NULL;
}

SCENARIO(malloc_is_no_cancellation_point)
{
    pthread_t thread;
    bool finished = false;
    void *result;
    REQUIRE(pthread_create(&thread, NULL, allocate_while_cancelled, &finished) == 0);
    REQUIRE(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED && finished);
}

static void *spike_once(void *unused)
{
    spike(48 * MIB);
    return unused;
}

/* The library's own thread must not be given this stack either. */
SCENARIO(threads_have_the_smallest_stack)
{
    set_default_stack((size_t)PTHREAD_STACK_MIN);
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, spike_once, NULL) == 0);
    REQUIRE(pthread_join(thread, NULL) == 0);
    REQUIRE(EVENTUALLY(rss_bytes() < 24 * MIB));
}
