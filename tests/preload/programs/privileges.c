/* Calls that a second thread would upset, and what that thread inherits. */
#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "scenario.h"

#define NOBODY 65534

int capset(cap_user_header_t header, const struct __user_cap_data_struct *data);

static struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};

static void need_root(void)
{
    struct __user_cap_data_struct data[2];
    const uint32_t needed = 1 << CAP_SETUID | 1 << CAP_SETGID;
    if (syscall(SYS_capget, &header, data) != 0 || (data[0].effective & needed) != needed)
        skip("needs root");
}

/* It also needs no call to malloc in order to come back. */
static void require_thread_at_work(void)
{
    REQUIRE(thread_count() == 2);
    spike(48 * MIB);
    REQUIRE(EVENTUALLY(rss_bytes() < 24 * MIB));
}

SCENARIO(unshare_with_a_large_heap)
{
    need_user_namespaces();
    start_reclaimer();
    errno = 0;
    REQUIRE(unshare(CLONE_NEWUSER | CLONE_NEWNS) == 0 && errno == 0);
    require_thread_at_work();
    const int own = open("/proc/self/ns/mnt", O_RDONLY);
    REQUIRE(setns(own, CLONE_NEWNS) == 0);
    require_thread_at_work();
    REQUIRE(unshare(-1) == -1 && errno == EINVAL);
    require_thread_at_work();
}

/* The way that daemons keep one capability: only the calling thread still has it for setgid. */
SCENARIO(capset_and_then_setgid)
{
    need_root();
    start_reclaimer();
    const struct __user_cap_data_struct data[2] = {{1 << CAP_SETGID, 1 << CAP_SETGID, 0}};
    REQUIRE(prctl(PR_SET_KEEPCAPS, 1) == 0 && setuid(NOBODY) == 0 && capset(&header, data) == 0);
    REQUIRE(setgid(NOBODY) == 0 && setgroups(0, NULL) == 0 && setresgid(1, 2, 3) == 0);
    require_thread_at_work();
}

SCENARIO(thread_loses_dropped_capabilities)
{
    need_root();
    start_reclaimer();
    struct __user_cap_data_struct data[2] = {0};
    REQUIRE(capset(&header, data) == 0);
    header.pid = library_thread();
    REQUIRE(header.pid && syscall(SYS_capget, &header, data) == 0 && data[0].permitted == 0);
    REQUIRE(setuid(NOBODY) == -1 && errno == EPERM);
}

SCENARIO(thread_loses_capabilities_at_setuid)
{
    need_root();
    REQUIRE(prctl(PR_SET_KEEPCAPS, 1) == 0);
    start_reclaimer();
    REQUIRE(prctl(PR_SET_KEEPCAPS, 0) == 0 && setuid(NOBODY) == 0);
    struct __user_cap_data_struct data[2];
    header.pid = library_thread();
    REQUIRE(header.pid && syscall(SYS_capget, &header, data) == 0 && data[0].permitted == 0);
}

static bool thread_is_back(void)
{
    free(malloc(MIB));
    return thread_count() == 2;
}

/* A new thread could not open /proc in the jail, and might not be able to start at all. */
SCENARIO(plain_drop_of_privileges_keeps_the_thread)
{
    need_root();
    start_reclaimer();
    const pid_t thread = library_thread();
    for (int request = 0; request < 100; request++)
        REQUIRE(seteuid(NOBODY) == 0 && seteuid(0) == 0);
    REQUIRE(setgroups(0, NULL) == 0 && setgid(NOBODY) == 0 && setuid(NOBODY) == 0);
    REQUIRE(library_thread() == thread);
}

SCENARIO(thread_is_in_the_way_all_the_time)
{
    if (unshare(CLONE_VM) != 0)
        skip("unshare is not allowed");
    start_reclaimer();
    free(touched(64 * MIB));
    for (int request = 0; request < 5000 && thread_count() == 2; request++)
        REQUIRE(unshare(CLONE_VM) == 0);
    REQUIRE(thread_count() == 1 && rss_bytes() < 24 * MIB);
    REQUIRE(EVENTUALLY(thread_is_back()));
}

static void grow_heap_in_background(size_t unused, void *context)
{
    (void)unused, (void)context;
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET((size_t)sched_getcpu(), &one);
    REQUIRE(sched_setaffinity(0, sizeof one, &one) == 0);
    REQUIRE(sched_setscheduler(0, SCHED_IDLE, &(struct sched_param){0}) == 0);
    enlarge_heap();
}

/* Without privileges a thread cannot leave SCHED_IDLE, so another has to start it. */
static void require_own_schedule(void)
{
    run_threads(1, grow_heap_in_background, NULL);
    REQUIRE(EVENTUALLY(thread_is_back() && library_thread()));
    cpu_set_t own, its;
    REQUIRE(sched_getaffinity(0, sizeof own, &own) == 0);
    REQUIRE(sched_getaffinity(library_thread(), sizeof its, &its) == 0 && CPU_EQUAL(&own, &its));
    REQUIRE(sched_getscheduler(library_thread()) == sched_getscheduler(0));
}

SCENARIO(idle_thread_grows_the_heap)
{
    require_own_schedule();
}

SCENARIO(idle_thread_grows_the_heap_without_privileges)
{
    REQUIRE(setrlimit(RLIMIT_NICE, &(struct rlimit){0, 0}) == 0);
    REQUIRE(getuid() != 0 || setuid(NOBODY) == 0);
    require_own_schedule();
}
