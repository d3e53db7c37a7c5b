#include "bench/workload.h"

#include <math.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

struct requests zipf_requests(size_t count, size_t keys, double skew, uint64_t seed)
{
    double *const cumulative = malloc(keys * sizeof *cumulative);
    const struct requests requests = {malloc(count * sizeof(uint32_t)), count};
    REQUIRE(cumulative && requests.numbers);
    double total = 0;
    for (size_t rank = 0; rank < keys; rank++)
        cumulative[rank] = total += pow((double)rank + 1, -skew);
    for (size_t i = 0; i < count; i++) {
        const double drawn = (double)(random_next(&seed) >> 11) * 0x1p-53 * total;
        size_t low = 0, high = keys - 1;
        while (low < high) {
            const size_t middle = (low + high) / 2;
            if (cumulative[middle] < drawn)
                low = middle + 1;
            else
                high = middle;
        }
        /* Multiplying by a prime permutes the numbers. */
        requests.numbers[i] = (uint32_t)(low * UINT64_C(2654435761) % keys);
    }
    free(cumulative);
    return requests;
}

struct requests trace_requests(const char *folder, const char *name)
{
    char path[4096];
    snprintf(path, sizeof path, "%s/%s.xz", folder, name);
    int ends[2];
    pid_t child;
    posix_spawn_file_actions_t actions;
    char *const arguments[] = {"xz", "-dc", "--", path, NULL};
    REQUIRE(pipe(ends) == 0 && posix_spawn_file_actions_init(&actions) == 0 &&
            posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO) == 0 &&
            posix_spawnp(&child, "xz", &actions, NULL, arguments, environ) == 0);
    posix_spawn_file_actions_destroy(&actions);
    close(ends[1]);

    FILE *const lines = fdopen(ends[0], "r");
    REQUIRE(lines);
    struct requests requests = {0};
    size_t capacity = 0;
    for (char line[64]; fgets(line, sizeof line, lines);) {
        if (requests.count == capacity) {
            capacity = 2 * capacity + 1024;
            requests.numbers = reallocarray(requests.numbers, capacity, sizeof(uint32_t));
            REQUIRE(requests.numbers);
        }
        char *end;
        const uint64_t key = strtoull(line, &end, 10);
        REQUIRE(end != line && key <= UINT32_MAX);
        requests.numbers[requests.count++] = (uint32_t)key;
    }
    fclose(lines);
    int status;
    REQUIRE(waitpid(child, &status, 0) == child && status == 0 && requests.count > 0);
    return requests;
}
