/* /proc and cgroup files, and the policy on what they say. Form feeds part the input into files. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fuzz/fuzz.h"
#include "os/pressure.h"
#include "reclaim/policy.h"

static const char *const paths[] = {
    "proc/thread-self/cgroup",
    "proc/thread-self/mountinfo",
    "proc/meminfo",
    "g/a/memory.stat",
    "g/a/memory.max",
    "g/a/memory.current",
    "g/memory.high",
    "g/memory.current",
    "g/a/memory.limit_in_bytes",
    "g/a/memory.usage_in_bytes",
};

static void write_files(const char *root, char *text)
{
    static const char *const directories[] = {"proc", "proc/thread-self", "g", "g/a"};
    static int descriptors[COUNT_OF(paths)];
    if (descriptors[0] == 0) {
        const int top = open(root, O_PATH | O_CLOEXEC);
        for (size_t i = 0; i < COUNT_OF(directories); i++)
            (void)mkdirat(top, directories[i], 0700);
        (void)symlinkat("thread-self", top, "proc/self");
        for (size_t i = 0; i < COUNT_OF(paths); i++)
            REQUIRE((descriptors[i] = openat(top, paths[i], O_WRONLY | O_CREAT, 0600)) > 0);
    }
    for (size_t i = 0; i < COUNT_OF(paths); i++) {
        const char *const content = text ? strsep(&text, "\f") : "";
        const ssize_t length = (ssize_t)strlen(content);
        REQUIRE(pwrite(descriptors[i], content, (size_t)length, 0) == length &&
                ftruncate(descriptors[i], length) == 0);
    }
}

void fuzz_system(char *text, size_t size)
{
    static struct cgroup cgroup;
    struct resident rss = {0};
    uint64_t threads;
    unsigned char decoded[32];
    (void)process_parse_stat(text, &threads);
    REQUIRE(pressure_decode(text, decoded, sizeof decoded) <= (ssize_t)sizeof decoded);
    (void)process_parse_statm(text + size - min_u64(size, 40), &rss);
    REQUIRE(rss.file <= rss.total);

    /* A mount point could otherwise lead the reader out of the tree, to this machine's files. */
    for (char *dots = text; (dots = strstr(dots, ".."));)
        *dots = '_';
    for (char *escaped = text; (escaped = strstr(escaped, "56"));)
        *escaped = '4';
    cgroup = (struct cgroup){.root = getenv("FUZZ_SCRATCH")};
    REQUIRE(cgroup.root);
    write_files(cgroup.root, text);
    const struct readings readings = {rss, system_read(&cgroup), rss};
    const struct pool pool = readings.system.cgroup.tightest;
    REQUIRE(pool.available <= pool.limit && readings.system.limit <= pool.limit);

    const struct preferences preferences = {{FORM_AUTO, 0}, {FORM_PERCENTAGE, 900000}, true};
    const struct bounds bounds = policy_bounds(&preferences, &readings);
    REQUIRE(bounds.system.target <= bounds.system.threshold);
    REQUIRE(policy_decide(&bounds, rss, 0).wanted <= rss.total);
}
