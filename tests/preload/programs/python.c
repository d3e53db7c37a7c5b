/* A stand-in for CPython 3.12, which counts its threads after a fork. */
#include "scenario.h"

const unsigned long Py_Version = 0x030c01f0;

SCENARIO(is_alone_just_after_a_fork)
{
    start_reclaimer();
    const pid_t child = fork();
    if (child == 0)
        _exit(0);
    REQUIRE(thread_count() == 1 && succeeds(child));
    REQUIRE(EVENTUALLY((free(malloc(MIB)), thread_count() == 2)));
}
