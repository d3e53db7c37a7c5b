/* The machine's memory. */
#include "os/system.h"
#include "unit/system/fixture.h"

FIXTURE_SUITE(meminfo);

#define HEAD "MemTotal:  8000 kB\nMemFree:  100 kB\nMemAvailable:  5000 kB\nBuffers:  200 kB\n"

Test(meminfo, available_is_what_the_kernel_says)
{
    const struct pool pool =
        system_parse_meminfo(HEAD "SwapCached: 9 kB\nCached: 4000 kB\nActive(file): 1000 kB\n"
                                  "Inactive(file): 3000 kB\nShmem: 200 kB\n");
    cr_assert_eq(pool.limit, 8000 * KIB);
    cr_assert_eq(pool.available, 5000 * KIB);
}

Test(meminfo, relocked_pages_are_not_available)
{
    const struct pool pool =
        system_parse_meminfo(HEAD "Cached: 1000 kB\nActive(file): 1000 kB\n"
                                  "Inactive(file): 3000 kB\nShmemHugePages: 7 kB\nShmem: 200 kB\n");
    cr_assert_eq(pool.available, 2000 * KIB);
}

Test(meminfo, available_is_never_more_than_the_total)
{
    cr_assert_eq(system_parse_meminfo("MemTotal: 10 kB\nMemAvailable: 20 kB\n").available,
                 10 * KIB);
}

Test(meminfo, a_missing_field_is_unknown_and_not_zero)
{
    cr_assert_eq(system_parse_meminfo("").limit, UNLIMITED);
    cr_assert_eq(system_parse_meminfo("MemTotal: 10 kB\nMemFree: 5 kB\n").available, UNLIMITED);
    cr_assert_eq(system_parse_meminfo("MemTotal: 10 kB\nMemAvailable: 0 kB\n").available, 0);
}

Test(meminfo, the_limit_is_the_lower_of_the_machine_and_the_group)
{
    static struct cgroup cgroup;
    cgroup.root = fixture_root();
    const uint64_t real = system_read(&cgroup).limit;
    cr_assert(real > 0 && real != UNLIMITED, "with no files, a system call gives the total");

    fixture_meminfo(1000, 500);
    fixture_process("0::/app\n", V2_MOUNT);
    fixture_v2_group(V2_ROOT "/app", 2000, 50, 0);
    cr_assert_eq(system_read(&cgroup).limit, 1000 * MIB);
    fixture_v2_group(V2_ROOT "/app", 200, 50, 0);
    cr_assert_eq(system_read(&cgroup).limit, 200 * MIB);
}
