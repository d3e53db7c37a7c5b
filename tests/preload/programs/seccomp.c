/* A program that dies at any system call beyond the few that jemalloc itself makes. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "scenario.h"

#define ALLOW(name)                                                                                \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##name, 0, 1),                                         \
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)

static void confine(void)
{
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        ALLOW(mmap),
        ALLOW(munmap),
        ALLOW(madvise),
        ALLOW(clock_gettime),
        ALLOW(exit_group),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
    };
    const struct sock_fprog program = {COUNT_OF(rules), rules};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) != 0)
        skip("seccomp filters are not allowed");
}

/* Gigabytes pass through a heap of a few megabytes. */
SCENARIO(confined_with_a_small_heap)
{
    static void *blocks[256];
    uint64_t seed = 1;
    confine();
    for (int round = 0; round < 400000; round++) {
        void **const slot = &blocks[random_below(&seed, COUNT_OF(blocks))];
        const size_t size = 1 + random_below(&seed, (size_t)1 << random_below(&seed, 18));
        free(*slot);
        *slot = round % 3 ? malloc(size) : realloc(memalign(64, size), 2 * size);
        REQUIRE(*slot);
        if (round % 10000 == 0)
            free(calloc(1, 8 * MIB));
    }
}

SCENARIO(confined_with_a_large_heap)
{
    confine();
    spike(48 * MIB);
}
