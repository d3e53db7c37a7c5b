/* Calls that the library's thread would upset. */
#include <linux/capability.h>
#include <sched.h>
#include <sys/prctl.h>

#include "decompress/blocks.h"

#define NOBODY 65534

int capset(cap_user_header_t header, const struct __user_cap_data_struct *data);

static struct block start_thread(void)
{
    const struct block block = cached_block(0);
    REQUIRE(EVENTUALLY(thread_count() == 2));
    return block;
}

SCENARIO(thread_steps_aside_for_unshare)
{
    need_user_namespaces();
    const struct block block = start_thread();
    REQUIRE(unshare(CLONE_NEWUSER) == 0 && thread_count() == 2);
    REQUIRE_HITS(read_block(&block));
}

SCENARIO(thread_steps_aside_for_a_daemon_that_keeps_one_capability)
{
    if (geteuid() != 0)
        skip("needs root");
    const struct block block = start_thread();
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    const struct __user_cap_data_struct data[2] = {{1 << CAP_SETGID, 1 << CAP_SETGID, 0}};
    REQUIRE(prctl(PR_SET_KEEPCAPS, 1) == 0 && setuid(NOBODY) == 0 && capset(&header, data) == 0);
    REQUIRE(setgid(NOBODY) == 0 && thread_count() == 2);
    REQUIRE_HITS(read_block(&block));
}

SCENARIO(hit_brings_back_a_thread_that_was_in_the_way_too_often)
{
    const struct block block = start_thread();
    for (int round = 0; round < 1000 && thread_count() == 2; round++)
        REQUIRE(unshare(-1) == -1);
    REQUIRE(thread_count() == 1);
    REQUIRE(EVENTUALLY((read_block(&block), thread_count() == 2)));
}
