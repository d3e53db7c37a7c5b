/* Finding and reading the control group, in the layouts that real systems have. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "os/cgroup.h"
#include "os/process.h"
#include "unit/system/fixture.h"

FIXTURE_SUITE(cgroup);

static struct cgroup cgroup;

static struct cgroup_memory read_tree(void)
{
    cgroup.root = fixture_root();
    return cgroup_read(&cgroup);
}

#define assert_pool(wanted_version, limit_mib, available_mib)                                      \
    do {                                                                                           \
        const struct cgroup_memory found = read_tree();                                            \
        cr_assert_eq(found.version, wanted_version);                                               \
        cr_assert(found.tightest.limit == (limit_mib)*MIB &&                                       \
                      found.tightest.available == (available_mib)*MIB,                             \
                  "%" PRIu64 " of %" PRIu64, found.tightest.available, found.tightest.limit);      \
    } while (0)

static void assert_unlimited(enum cgroup_version version)
{
    const struct cgroup_memory found = read_tree();
    cr_assert_eq(found.version, version);
    cr_assert_eq(found.lowest_limit, UNLIMITED);
    cr_assert_eq(found.tightest.limit, UNLIMITED);
    cr_assert_eq(found.tightest.available, UNLIMITED);
}

static void in_v2_app(void)
{
    fixture_process("0::/app\n", V2_MOUNT);
    fixture_v2_group(V2_ROOT "/app", 200, 50, 0);
}

Test(cgroup, v2_gives_the_limit_and_what_is_left, .init = in_v2_app)
{
    assert_pool(CGROUP_V2, 200, 150);
    cr_assert_eq(read_tree().lowest_limit, 200 * MIB);
}

Test(cgroup, v1_is_found_among_other_controllers)
{
    fixture_process("5:cpu,cpuacct:/other\n4:hugetlb,memory:/app\n1:name=memory:/other\n",
                    "33 31 0:30 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
                    "35 31 0:32 / " V1_ROOT " rw - cgroup cgroup rw,hugetlb,memory\n"
                    "36 31 0:33 / /sys/fs/cgroup/named rw - cgroup memory rw,name=memory\n");
    fixture_v1_group(V1_ROOT "/app", 200, 50, 0);
    assert_pool(CGROUP_V1, 200, 150);
}

Test(cgroup, hybrid_follows_the_hierarchy_that_has_memory)
{
    const char mounts[] = "32 31 0:27 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n" V1_MOUNT;
    fixture_v1_group(V1_ROOT "/app", 200, 50, 0);
    fixture_v2_group("/sys/fs/cgroup/unified/app", 300, 10, 0);
    fixture_process("4:memory:/app\n0::/app\n", mounts);
    assert_pool(CGROUP_V1, 200, 150);
    fixture_process("0::/app\n4:memory:/app\n", mounts);
    assert_pool(CGROUP_V1, 200, 150);
    fixture_process("3:cpu:/app\n0::/app\n", mounts);
    assert_pool(CGROUP_V2, 300, 290);
}

Test(cgroup, max_in_the_leaf_leaves_the_parents_limit)
{
    fixture_process("0::/pods/pod/app\n", V2_MOUNT);
    fixture_v2_group(V2_ROOT "/pods/pod/app", UNLIMITED, 20, 0);
    fixture_v2_group(V2_ROOT "/pods/pod", UNLIMITED, 20, 0);
    fixture_v2_group(V2_ROOT "/pods", 500, 20, 0);
    assert_pool(CGROUP_V2, 500, 480);
}

Test(cgroup, a_leaf_without_the_controller_has_its_parents_limit, .init = in_v2_app)
{
    fixture_process("0::/app/worker\n", V2_MOUNT);
    fixture_write(V2_ROOT "/app/worker", "cgroup.procs", "1\n");
    assert_pool(CGROUP_V2, 200, 150);
}

Test(cgroup, siblings_can_make_a_higher_limit_the_tightest)
{
    fixture_process("0::/slice/app\n", V2_MOUNT);
    fixture_v2_group(V2_ROOT "/slice/app", 200, 50, 0);
    fixture_v2_group(V2_ROOT "/slice", 1000, 100, 0);
    assert_pool(CGROUP_V2, 200, 150);
    fixture_v2_group(V2_ROOT "/slice", 1000, 970, 0);
    assert_pool(CGROUP_V2, 1000, 30);
    cr_assert_eq(read_tree().lowest_limit, 200 * MIB);
}

Test(cgroup, the_lower_of_high_and_max_counts, .init = in_v2_app)
{
    fixture_write(V2_ROOT "/app", "memory.high", "%" PRIu64 "\n", 120 * MIB);
    assert_pool(CGROUP_V2, 120, 70);
    fixture_write(V2_ROOT "/app", "memory.high", "%" PRIu64 "\n", 300 * MIB);
    assert_pool(CGROUP_V2, 200, 150);
    fixture_write(V2_ROOT "/app", "memory.max", "max\n");
    assert_pool(CGROUP_V2, 300, 250);
    fixture_write(V2_ROOT "/app", "memory.high", "%" PRIu64 "\n", 40 * MIB);
    assert_pool(CGROUP_V2, 40, 0);
}

Test(cgroup, v1s_huge_number_is_no_limit)
{
    static const char *const spellings[] = {"9223372036854771712", "9223372036854710272",
                                            "9223372036854775807", "18446744073709551615"};
    fixture_process("4:memory:/app\n", V1_MOUNT);
    fixture_v1_group(V1_ROOT, UNLIMITED, 900, 0);
    fixture_v1_group(V1_ROOT "/app", UNLIMITED, 50, 0);
    for (size_t i = 0; i < COUNT_OF(spellings); i++) {
        fixture_write(V1_ROOT "/app", "memory.limit_in_bytes", "%s\n", spellings[i]);
        assert_unlimited(CGROUP_V1);
    }
}

Test(cgroup, a_limit_of_zero_leaves_nothing, .init = in_v2_app)
{
    fixture_v2_group(V2_ROOT "/app", 0, 5, 0);
    assert_pool(CGROUP_V2, 0, 0);
}

Test(cgroup, the_root_has_no_files_and_no_limit)
{
    fixture_process("0::/\n", V2_MOUNT);
    fixture_write(V2_ROOT, "cgroup.procs", "1\n");
    /* Nothing above the mount is a group. */
    fixture_v2_group("/sys/fs", 10, 5, 0);
    assert_unlimited(CGROUP_NONE);
}

Test(cgroup, paths_may_have_spaces_backslashes_and_colons)
{
    fixture_process("0::/my pod/a:b - c\n",
                    "30 22 0:26 /my\\040pod /mnt/control\\040\\134groups rw - cgroup2 none rw\n");
    fixture_v2_group("/mnt/control \\groups/a:b - c", 200, 50, 0);
    assert_pool(CGROUP_V2, 200, 150);
}

Test(cgroup, page_cache_is_available, .init = in_v2_app)
{
    fixture_v2_group(V2_ROOT "/app", 200, 200, 180);
    assert_pool(CGROUP_V2, 200, 180);
    fixture_process("4:memory:/app\n", V1_MOUNT);
    fixture_v1_group(V1_ROOT "/app", 200, 200, 180);
    assert_pool(CGROUP_V1, 200, 180);
}

static void write_full_group(uint64_t file, uint64_t shared, uint64_t listed, uint64_t slab)
{
    fixture_v2_group(V2_ROOT "/app", 200, 200, 0);
    fixture_write(V2_ROOT "/app", "memory.stat",
                  "file %" PRIu64 "\nshmem %" PRIu64 "\ninactive_file %" PRIu64 "\n"
                  "active_file 0\nslab_reclaimable %" PRIu64 "\n",
                  file * MIB, shared * MIB, listed * MIB, slab * MIB);
}

Test(cgroup, relocked_pages_on_the_file_list_are_in_use, .init = in_v2_app)
{
    write_full_group(10, 0, 150, 0);
    assert_pool(CGROUP_V2, 200, 10);
    write_full_group(50, 40, 150, 0);
    assert_pool(CGROUP_V2, 200, 10);
}

Test(cgroup, tmpfs_and_pinned_files_are_in_use_and_dentries_are_not, .init = in_v2_app)
{
    write_full_group(100, 90, 10, 0);
    assert_pool(CGROUP_V2, 200, 10);
    write_full_group(100, 0, 30, 0);
    assert_pool(CGROUP_V2, 200, 30);
    write_full_group(0, 0, 0, 70);
    assert_pool(CGROUP_V2, 200, 70);
}

Test(cgroup, a_namespace_puts_the_limit_at_the_mount)
{
    fixture_process("0::/\n", V2_MOUNT);
    fixture_v2_group(V2_ROOT, 200, 50, 0);
    assert_pool(CGROUP_V2, 200, 150);
}

Test(cgroup, a_group_outside_the_namespace_is_not_taken_for_one_inside)
{
    fixture_v2_group(V2_ROOT, 200, 50, 0);
    fixture_process("0::/../other\n", V2_MOUNT);
    assert_unlimited(CGROUP_NONE);
    fixture_process("0::/\n", "30 22 0:26 /../.. " V2_ROOT " rw - cgroup2 cgroup2 rw\n");
    assert_unlimited(CGROUP_NONE);
}

Test(cgroup, a_container_may_mount_only_its_own_group)
{
    fixture_process("4:memory:/docker/abc\n",
                    "35 31 0:32 /docker/abc " V1_ROOT " ro - cgroup cgroup rw,memory\n"
                    "36 31 0:32 /docker/ab /mnt/other ro - cgroup cgroup rw,memory\n");
    fixture_v1_group(V1_ROOT, 200, 50, 0);
    assert_pool(CGROUP_V1, 200, 150);
}

Test(cgroup, v1_tells_of_a_limit_above_the_mount)
{
    fixture_process("4:memory:/\n", V1_MOUNT);
    fixture_v1_group(V1_ROOT, 200, 50, 0);
    fixture_write(V1_ROOT, "memory.limit_in_bytes", "9223372036854771712\n");
    assert_pool(CGROUP_V1, 200, 150);
}

Test(cgroup, a_v1_parent_without_hierarchy_does_not_limit_its_children)
{
    fixture_process("4:memory:/parent/app\n", V1_MOUNT);
    fixture_v1_group(V1_ROOT "/parent", 100, 90, 0);
    fixture_v1_group(V1_ROOT "/parent/app", 200, 50, 0);
    assert_pool(CGROUP_V1, 100, 10);
    fixture_write(V1_ROOT "/parent", "memory.use_hierarchy", "0\n");
    fixture_write(V1_ROOT "/parent/app", "memory.use_hierarchy", "0\n");
    assert_pool(CGROUP_V1, 200, 150);
}

Test(cgroup, the_mount_that_shows_most_ancestors_is_used)
{
    fixture_process("0::/slice/app\n",
                    V2_MOUNT "40 22 0:26 /slice/app /mnt/own rw - cgroup2 cgroup2 rw\n");
    fixture_v2_group("/mnt/own", UNLIMITED, 50, 0);
    fixture_v2_group(V2_ROOT "/slice", 200, 50, 0);
    assert_pool(CGROUP_V2, 200, 150);
}

Test(cgroup, a_mount_on_top_of_another_hides_it)
{
    fixture_process("0::/slice/app\n",
                    V2_MOUNT "40 30 0:26 /slice " V2_ROOT " rw - cgroup2 cgroup2 rw\n");
    fixture_v2_group(V2_ROOT "/app", 200, 50, 0);
    assert_pool(CGROUP_V2, 200, 150);
}

Test(cgroup, long_and_broken_lines_in_mountinfo_are_passed_over, .init = in_v2_app)
{
    fixture_write("/proc/thread-self", "mountinfo",
                  "22 1 0:40 / / rw - overlay overlay lowerdir=%030000d\n"
                  "\n - \n1 2 - cgroup2\n30 22 0:26 / " V2_ROOT " rw - cgroup2 cgroup2 rw",
                  0);
    assert_pool(CGROUP_V2, 200, 150);
}

static void follow_changes(size_t index, void *isolate)
{
    (void)index;
    REQUIRE(!isolate || process_isolate_thread(false));
    in_v2_app();
    REQUIRE(read_tree().tightest.available == 150 * MIB);
    fixture_v2_group(V2_ROOT "/app", 90, 50, 0);
    REQUIRE(read_tree().tightest.available == 40 * MIB);
    fixture_v2_group(V2_ROOT "/app", UNLIMITED, 50, 0);
    REQUIRE(read_tree().tightest.available == UNLIMITED);

    /* These are more files than a thread leaves open. */
    for (uint64_t move = 1; move <= 20; move++) {
        char membership[32], directory[64];
        snprintf(membership, sizeof membership, "0::/%" PRIu64 "\n", move);
        snprintf(directory, sizeof directory, V2_ROOT "/%" PRIu64, move);
        fixture_v2_group(directory, 100 + move, 100, 0);
        fixture_process(membership, V2_MOUNT);
        REQUIRE(read_tree().tightest.available == move * MIB);
    }
}

Test(cgroup, a_changed_limit_and_a_moved_process_are_followed)
{
    follow_changes(0, NULL);
    assert_pool(CGROUP_V2, 120, 20);
}

Test(cgroup, threads_that_leave_the_files_open_follow_changes_too)
{
    /* The sanitizer takes all threads to share their descriptors. */
    skip_if_sanitized();
    for (int generation = 0; generation < 2; generation++)
        run_threads(1, follow_changes, &cgroup);
    assert_pool(CGROUP_V2, 120, 20);
}

Test(cgroup, what_is_missing_is_left_out, .init = in_v2_app)
{
    fixture_v2_group(V2_ROOT "/app", 200, 50, 20);
    cr_assert_eq(unlink(fixture_path(V2_ROOT "/app/memory.high")), 0);
    assert_pool(CGROUP_V2, 200, 170);
    cr_assert_eq(unlink(fixture_path(V2_ROOT "/app/memory.stat")), 0);
    assert_pool(CGROUP_V2, 200, 150);
    cr_assert_eq(unlink(fixture_path(V2_ROOT "/app/memory.current")), 0);
    cr_assert_eq(read_tree().lowest_limit, 200 * MIB);
    cr_assert_eq(read_tree().tightest.limit, UNLIMITED);
    cr_assert_eq(unlink(fixture_path(V2_ROOT "/app/memory.max")), 0);
    assert_unlimited(CGROUP_NONE);
    cr_assert_eq(unlink(fixture_path("/proc/thread-self/cgroup")), 0);
    assert_unlimited(CGROUP_NONE);
}

Test(cgroup, an_unreadable_mountinfo_is_tried_again, .init = in_v2_app)
{
    cr_assert_eq(unlink(fixture_path("/proc/thread-self/mountinfo")), 0);
    assert_unlimited(CGROUP_NONE);
    in_v2_app();
    assert_pool(CGROUP_V2, 200, 150);
}

Test(cgroup, nonsense_is_no_limit, .init = in_v2_app)
{
    static const char *const texts[] = {"", "\n", "-1\n", "lots\n", "99999999999999999999999\n"};
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        fixture_write(V2_ROOT "/app", "memory.max", "%s", texts[i]);
        assert_unlimited(CGROUP_V2);
    }
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        fixture_process(texts[i], V2_MOUNT);
        assert_unlimited(CGROUP_NONE);
    }
}
