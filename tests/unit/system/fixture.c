#include "unit/system/fixture.h"

#include <fcntl.h>
#include <ftw.h>
#include <inttypes.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* It is short, because a socket's whole name must fit in about 100 bytes. */
static char root[] = "/tmp/purgeable-XXXXXX";
static bool made;

const char *fixture_root(void)
{
    REQUIRE(made || mkdtemp(root));
    made = true;
    return root;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

void fixture_remove(void)
{
    if (made)
        REQUIRE(nftw(root, remove_entry, 16, FTW_DEPTH | FTW_PHYS) == 0);
}

const char *fixture_path(const char *path)
{
    static char full[PATH_MAX];
    snprintf(full, sizeof full, "%s%s", fixture_root(), path);
    return full;
}

void fixture_write(const char *directory, const char *name, const char *format, ...)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s%s/%s", fixture_root(), directory, name);
    for (char *slash = path + strlen(root); (slash = strchr(slash + 1, '/'));) {
        *slash = '\0';
        REQUIRE(mkdir(path, 0700) == 0 || errno == EEXIST);
        *slash = '/';
    }
    char *text;
    va_list arguments;
    va_start(arguments, format);
    const int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    const int descriptor = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    REQUIRE(length >= 0 && descriptor >= 0);
    REQUIRE(write(descriptor, text, (size_t)length) == length);
    REQUIRE(ftruncate(descriptor, length) == 0);
    close(descriptor);
    free(text);
}

void fixture_process(const char *membership, const char *mounts)
{
    fixture_write("/proc/thread-self", "mountinfo", "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n%s",
                  mounts);
    fixture_write("/proc/thread-self", "cgroup", "%s", membership);
}

void fixture_v2_group(const char *directory, uint64_t limit, uint64_t used, uint64_t cached)
{
    fixture_write(directory, "memory.current", "%" PRIu64 "\n", used * MIB);
    fixture_write(directory, "memory.stat",
                  "anon %" PRIu64 "\nfile_mapped 4096\nfile %" PRIu64 "\nshmem 0\n"
                  "inactive_file %" PRIu64 "\nactive_file %" PRIu64 "\nslab_reclaimable 0\n",
                  (used - cached) * MIB, cached * MIB, cached * MIB / 4 * 3, cached * MIB / 4);
    fixture_write(directory, "memory.high", "max\n");
    if (limit == UNLIMITED)
        fixture_write(directory, "memory.max", "max\n");
    else
        fixture_write(directory, "memory.max", "%" PRIu64 "\n", limit * MIB);
}

void fixture_v1_group(const char *directory, uint64_t limit, uint64_t used, uint64_t cached)
{
    const uint64_t bytes = limit == UNLIMITED ? UINT64_C(9223372036854771712) : limit * MIB;
    fixture_write(directory, "memory.usage_in_bytes", "%" PRIu64 "\n", used * MIB);
    /* The fields with no `total_` leave out the group's children. */
    fixture_write(directory, "memory.stat",
                  "cache 0\ninactive_file 0\nactive_file 0\nhierarchical_memory_limit %" PRIu64 "\n"
                  "total_cache %" PRIu64 "\ntotal_shmem 0\ntotal_inactive_file %" PRIu64 "\n"
                  "total_active_file %" PRIu64 "\n",
                  bytes, cached * MIB, cached * MIB / 4 * 3, cached * MIB / 4);
    fixture_write(directory, "memory.use_hierarchy", "1\n");
    fixture_write(directory, "memory.limit_in_bytes", "%" PRIu64 "\n", bytes);
}

void fixture_meminfo(uint64_t total, uint64_t available)
{
    fixture_write("/proc", "meminfo",
                  "MemTotal: %14" PRIu64 " kB\nMemFree: 1024 kB\nMemAvailable: %10" PRIu64 " kB\n",
                  total * KIB, available * KIB);
}
