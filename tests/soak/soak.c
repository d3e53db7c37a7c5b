/*
 * usage: soak SECONDS [sanitized]
 *
 * The run is a series of rounds, each with new threads. Between them everything is reclaimed, and
 * the process is measured. A sanitizer's own memory grows, so under one that is not judged. Nor
 * are there forks then: a child hangs if another thread held one of the sanitizer's own locks.
 */
#include <dirent.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "soak/soak.h"

#define ROUND_TIME SECOND

enum {
    RESIDENT,
    ADDRESS_SPACE,
    DESCRIPTORS,
    MAPPINGS,
    MEASURES
};

/* The slack allows for a free list or an arena that reaches its full size late. */
static const struct {
    const char *name;
    uint64_t slack;
} measures[MEASURES] = {{"RSS in KiB", 3 * KIB},
                        {"address space in KiB", 256 * KIB},
                        {"descriptors", 0},
                        {"mappings", 24}};

struct round {
    uint64_t seed;
    uint64_t end;
    bool may_fork;
};

static void take_part(size_t index, void *context)
{
    const struct round *const round = context;
    uint64_t random = round->seed * (WORKERS + 1) + index;
    while (clock_now() < round->end) {
        if (index == WORKERS)
            meddle(&random, round->may_fork);
        for (int step = 0; index < WORKERS && step < 16; step++)
            worker_step(index, &random);
    }
}

static uint64_t count_entries(const char *path)
{
    DIR *const directory = opendir(path);
    uint64_t count = 0;
    while (directory && readdir(directory))
        count++;
    if (directory)
        closedir(directory);
    return count;
}

static void measure(uint64_t values[MEASURES])
{
    workers_rest();
    configure("debug", "off");
    configure("background", "off");
    (void)purgeable_reclaim(SIZE_MAX);
    REQUIRE(statistic("locked_bytes") + statistic("unlocked_bytes") + statistic("offered_bytes") ==
            0);
    values[RESIDENT] = rss_bytes() / KIB;
    values[ADDRESS_SPACE] = status_field("VmSize");
    values[DESCRIPTORS] = count_entries("/proc/self/fd");
    values[MAPPINGS] = mapping_count();
    configure("background", "on");
}

int main(int argc, char **argv)
{
    const uint64_t rounds = argc > 1 ? strtoull(argv[1], NULL, 10) : 0;
    REQUIRE(rounds >= 4);
    const bool sanitized = argc > 2;
    const uint64_t seed = clock_now();
    workers_set_up();
    configure("rss_threshold", "off");

    /* The highest in the first half is compared with the lowest in the last quarter. */
    uint64_t early[MEASURES] = {0}, late[MEASURES], values[MEASURES];
    for (size_t i = 0; i < MEASURES; i++)
        late[i] = UINT64_MAX;
    for (uint64_t number = 0; number < rounds; number++) {
        alarm(120);
        measure(values);
        for (size_t i = 0; i < MEASURES; i++) {
            early[i] = number <= rounds / 2 ? max_u64(early[i], values[i]) : early[i];
            late[i] = number >= rounds - rounds / 4 ? min_u64(late[i], values[i]) : late[i];
        }
        configure_number("rss_threshold", rss_bytes() + (sanitized ? 64 : 6 + number % 16) * MIB);
        run_threads(WORKERS + 1, take_part,
                    &(struct round){seed + number, clock_now() + ROUND_TIME, !sanitized});
    }

    printf("checked %" PRIu64 " MiB through %" PRIu64 " reclaims, %" PRIu64
           " take-backs and %" PRIu64 " losses to the kernel\n",
           bytes_checked() / MIB, statistic("reclaims_threshold"), statistic("take_backs"),
           statistic("kernel_discards"));
    bool steady = true;
    for (size_t i = 0; i < MEASURES && !sanitized; i++) {
        printf("%s: %" PRIu64 " early, %" PRIu64 " late\n", measures[i].name, early[i], late[i]);
        steady = steady && late[i] <= early[i] + measures[i].slack;
    }
    fflush(stdout);
    REQUIRE(steady && bytes_checked() > 0 && statistic("misuses") == 0);
    return 0;
}
