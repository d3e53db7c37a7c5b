/* Programs that do things to stderr. The test sets a low threshold, and logs everything. */
#include <fcntl.h>

#include "scenario.h"

/* Both the allocating thread and the library's own have something to log. */
SCENARIO(provoke_logging)
{
    spike(48 * MIB);
    REQUIRE(EVENTUALLY(rss_bytes() < 24 * MIB));
    sleep_for(50 * MILLISECOND);
}

static void replace_stderr(void)
{
    close(STDERR_FILENO);
    REQUIRE(open("data", O_WRONLY | O_CREAT, 0600) == STDERR_FILENO);
    REQUIRE(write(STDERR_FILENO, "mine", 4) == 4);
}

SCENARIO(exit_handler_replaces_stderr)
{
    REQUIRE(atexit(replace_stderr) == 0);
}

SCENARIO(stderr_becomes_a_data_file)
{
    replace_stderr();
    provoke_logging();
}

SCENARIO(stderr_becomes_a_data_file_later)
{
    start_reclaimer();
    stderr_becomes_a_data_file();
}

SCENARIO(stderr_becomes_a_data_pipe)
{
    int ends[2];
    char byte;
    REQUIRE(pipe2(ends, O_NONBLOCK) == 0 && dup2(ends[1], STDERR_FILENO) == STDERR_FILENO);
    provoke_logging();
    REQUIRE(read(ends[0], &byte, 1) == -1 && errno == EAGAIN);
}

SCENARIO(stderr_is_closed)
{
    close(STDERR_FILENO);
    provoke_logging();
}

/* The threshold is 64M. Nothing calls malloc once RSS is over it. */
SCENARIO(thread_alone_logs)
{
    start_reclaimer();
    (void)map_touched(96 * MIB);
    sleep_for(SECOND);
}
