#include "os/system.h"

#include <sys/sysinfo.h>

#include "os/file.h"
#include "os/numbers.h"

static uint64_t bytes_of(const char *text, const char *key)
{
    uint64_t kibibytes;
    return text_field(text, key, &kibibytes) ? saturating_mul(kibibytes, KIB) : 0;
}

struct pool system_parse_meminfo(const char *text)
{
    const uint64_t total = bytes_of(text, "MemTotal");
    uint64_t unused;
    if (total == 0 || !text_field(text, "MemAvailable", &unused))
        return (struct pool){UNLIMITED, UNLIMITED};

    /* What the file lists hold beyond the page cache was given up with MADV_FREE. MemAvailable
     * counts it, though it may have been taken back since. */
    const uint64_t listed =
        saturating_add(bytes_of(text, "Active(file)"), bytes_of(text, "Inactive(file)"));
    const uint64_t cached =
        saturating_sub(saturating_add(bytes_of(text, "Cached"), bytes_of(text, "Buffers")),
                       bytes_of(text, "Shmem"));
    const uint64_t available =
        saturating_sub(bytes_of(text, "MemAvailable"), saturating_sub(listed, cached));
    return (struct pool){.limit = total, .available = min_u64(available, total)};
}

struct system_memory system_read(struct cgroup *cgroup)
{
    struct system_memory memory = {.cgroup = cgroup_read(cgroup)};
    memory.machine =
        system_parse_meminfo(cgroup_read_text(cgroup, "/proc/meminfo") ? cgroup->text : "");

    uint64_t total = memory.machine.limit;
    struct sysinfo info;
    if (total == UNLIMITED && sysinfo(&info) == 0)
        total = saturating_mul(info.totalram, info.mem_unit);
    memory.limit = min_u64(total, memory.cgroup.lowest_limit);
    return memory;
}
