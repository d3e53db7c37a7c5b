/* Blocks that are freed with their mappings changed, as glibc allows. */
#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "scenario.h"

#define SIZE (16 * MIB)
#define LEAST_UNMAPPED (128 * KIB)
#define GUARD_INSTALL 102 /* MADV_GUARD_INSTALL */

static void require_untouched(int file)
{
    static char written[MIB], zeros[MIB];
    REQUIRE(read(file, written, MIB) == MIB && memcmp(written, zeros, MIB) == 0);
}

/* Whatever was done to a block that has been freed, the next ones are plain memory. */
static void require_plain_successors(size_t least)
{
    for (size_t size = least; size <= 2 * least; size *= 2) {
        char *const block = malloc(size);
        pattern_fill(block, size, 3);
        const pid_t child = fork();
        if (child == 0)
            _exit(!pattern_holds(block, size, 3));
        REQUIRE(succeeds(child) && status_field("VmLck") == 0);
        free(block);
    }
}

SCENARIO(changes_to_a_block_end_with_it)
{
    const int file = open("data", O_RDWR | O_CREAT, 0600);
    REQUIRE(ftruncate(file, MIB) == 0);
    start_reclaimer();
    for (int change = 0; change < 5; change++) {
        malloc_trim(0);
        char *const block = memset(valloc(SIZE), 1, SIZE), *const part = block + MIB;
        REQUIRE(change != 0 || mprotect(part, MIB, PROT_NONE) == 0);
        REQUIRE(change != 1 || madvise(part, MIB, MADV_DONTFORK) == 0);
        REQUIRE(change != 2 || madvise(part, MIB, MADV_WIPEONFORK) == 0);
        REQUIRE(change != 3 || mlock(part, (size_t)getpagesize()) == 0);
        REQUIRE(change != 4 ||
                mmap(part, MIB, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, file, 0) == part);
        free(block);
        require_plain_successors(SIZE);
    }
    require_untouched(file);
}

/* The kinds of change add up in a process, so each is made in a child of its own. */
static void change_and_free(size_t size, int change, int file)
{
    const size_t page = (size_t)getpagesize();
    char *const block = touched(size), *const part = (char *)round_up((uintptr_t)block + 1, page);
    REQUIRE(change != 0 || mprotect(part, page, PROT_NONE) == 0);
    REQUIRE(change != 1 || madvise(part, page, MADV_DONTFORK) == 0);
    REQUIRE(change != 2 || madvise(part, page, MADV_WIPEONFORK) == 0);
    REQUIRE(change != 3 ||
            mmap(part, page, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, file, 0) == part);
    errno = EDOM;
    free(block);
    REQUIRE(errno == EDOM);
    require_plain_successors(size);
}

SCENARIO(changes_end_with_a_block_that_glibc_would_unmap)
{
    const int file = open("data", O_RDWR | O_CREAT, 0600);
    REQUIRE(ftruncate(file, MIB) == 0);
    for (size_t size = LEAST_UNMAPPED; size < MIB; size += 280 * KIB) {
        for (int change = 0; change < 4; change++) {
            const pid_t child = fork();
            if (child == 0) {
                change_and_free(size, change, file);
                _exit(0);
            }
            REQUIRE(succeeds(child));
        }
    }
    require_untouched(file);
}

static bool is_writable(char *start)
{
    const int zeros = open("/dev/zero", O_RDONLY);
    const bool was_written = read(zeros, start, 1) == 1;
    close(zeros);
    return was_written;
}

SCENARIO(realloc_unprotects_what_it_gives_up)
{
    const size_t page = (size_t)getpagesize(), size = 512 * KIB;
    char *const block = valloc(size), *const neighbour = valloc(size);
    pattern_fill(block, size, 5);
    REQUIRE(mprotect(neighbour, page, PROT_NONE) == 0 && mprotect(block, size, PROT_READ) == 0);
    char *const shrunk = realloc(block, size / 2);
    REQUIRE(!is_writable(shrunk));
    pattern_fill(malloc(size / 2), size / 2, 6);
    char *const grown = realloc(shrunk, size + size / 2);
    REQUIRE(pattern_holds(grown, size / 2, 5));
    require_plain_successors(size / 4);
    REQUIRE(!is_writable(neighbour));
}

SCENARIO(realloc_that_fails_or_stays_leaves_the_protection)
{
    const size_t size = 512 * KIB;
    static volatile size_t impossible = PTRDIFF_MAX / 2;
    char *volatile const block = valloc(size);
    REQUIRE(mprotect(block, size, PROT_READ) == 0);
    REQUIRE(!realloc(block, impossible) && errno == ENOMEM && !is_writable(block));
    REQUIRE(realloc(block, size - 1) == block && !is_writable(block + size - 2));
}

/* The first bytes are kept, and the page that is changed comes after them. */
static void change_and_realloc(size_t size, size_t new_size, int file)
{
    const size_t page = (size_t)getpagesize(), kept = 100;
    char *const block = valloc(size), *const part = block + size - page;
    pattern_fill(block, size, 7);
    if (file >= 0)
        REQUIRE(mmap(part, page, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, file, 0) == part);
    else
        REQUIRE(madvise(block + page, page, GUARD_INSTALL) == 0 &&
                madvise(part, page, GUARD_INSTALL) == 0);
    char *const resized = realloc(block, new_size);
    REQUIRE(new_size == 0 || pattern_holds(resized, kept, 7));
    for (int i = 0; i < 4; i++)
        pattern_fill(malloc(size >> i), size >> i, 3);
}

static void realloc_in_every_way(size_t size, int file)
{
    const size_t new_sizes[] = {0, 100 * KIB, size / 2, size + size / 2, 4 * size};
    for (size_t i = 0; i < COUNT_OF(new_sizes); i++) {
        const pid_t child = fork();
        if (child == 0) {
            change_and_realloc(size, new_sizes[i], file);
            _exit(0);
        }
        REQUIRE(succeeds(child));
    }
}

SCENARIO(realloc_leaves_no_file_mapped_in_what_it_gives_up)
{
    const int file = open("data", O_RDWR | O_CREAT, 0600);
    REQUIRE(ftruncate(file, MIB) == 0);
    realloc_in_every_way(512 * KIB, file);
    start_reclaimer();
    realloc_in_every_way(SIZE, file);
    require_untouched(file);
}

SCENARIO(guard_regions_end_with_a_block)
{
    if (madvise(map_touched(1), 1, GUARD_INSTALL) != 0)
        skip("guard regions need Linux 6.13");
    realloc_in_every_way(512 * KIB, -1);
    start_reclaimer();
    realloc_in_every_way(SIZE, -1);
}

SCENARIO(realloc_within_one_size_unprotects_the_end)
{
    const size_t page = (size_t)getpagesize();
    for (size_t size = 896 * KIB; size <= MIB; size += 128 * KIB) {
        char *const block = valloc(size - 1);
        REQUIRE(mprotect(block + size - 2 * page, page, PROT_NONE) == 0);
        pattern_fill(realloc(realloc(block, size - 2 * page), size), size, 1);
    }
}

/* The block before it, at the same address, has ended at the size that this one shrinks to. */
SCENARIO(large_block_shrinks_past_a_change_within_its_size)
{
    const size_t page = (size_t)getpagesize(), shorter = 2176 * KIB, longer = 2496 * KIB;
    start_reclaimer();
    free(realloc(valloc(longer), shorter));
    char *const block = valloc(longer);
    REQUIRE(mprotect(block + longer - page, page, PROT_NONE) == 0);
    pattern_fill(realloc(realloc(block, shorter), longer), longer, 1);
}

SCENARIO(child_gives_up_a_block_with_a_hole)
{
    const size_t page = (size_t)getpagesize();
    for (size_t size = 512 * KIB; size <= SIZE; size *= 32) {
        char *const block = valloc(size);
        pattern_fill(block, page, 9);
        REQUIRE(madvise(block + page, page, MADV_DONTFORK) == 0);
        const pid_t child = fork();
        if (child == 0) {
            char *const shrunk = realloc(block, page + 1);
            REQUIRE(pattern_holds(shrunk, page, 9));
            free(shrunk);
            require_plain_successors(LEAST_UNMAPPED);
            require_plain_successors(size);
            _exit(0);
        }
        REQUIRE(succeeds(child));
        start_reclaimer();
    }
}

/* The raw call, which the shim cannot see, shows if the free undoes anything. */
SCENARIO(change_to_one_block_costs_the_others_nothing)
{
    const size_t page = (size_t)getpagesize();
    char *const changed = valloc(256 * KIB), *const other = valloc(256 * KIB);
    REQUIRE(mprotect(changed, page, PROT_NONE) == 0);
    REQUIRE(syscall(SYS_mprotect, other, page, PROT_READ) == 0);
    free(other);
    REQUIRE(!is_writable(other));
    _exit(0);
}

static size_t count_mappings(void)
{
    FILE *const maps = fopen("/proc/self/maps", "r");
    size_t count = 0;
    for (int c; (c = getc(maps)) != EOF;)
        count += c == '\n';
    REQUIRE(fclose(maps) == 0);
    return count;
}

SCENARIO(guard_pages_that_are_mapped_in_leave_no_mappings)
{
    static char *blocks[500];
    unsigned seed = 1;
    const size_t before = count_mappings();
    for (int round = 0; round < 10; round++) {
        for (size_t i = 0; i < COUNT_OF(blocks); i++) {
            const size_t size = LEAST_UNMAPPED + (size_t)rand_r(&seed) % (700 * KIB);
            blocks[i] = valloc(size);
            blocks[i][size - 1] = 1;
            REQUIRE(mmap(blocks[i], 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) ==
                    blocks[i]);
        }
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            free(blocks[i]);
    }
    REQUIRE(count_mappings() < before + 300);
}

SCENARIO(changed_blocks_shrink_like_any_other)
{
    const size_t page = (size_t)getpagesize();
    const uint64_t before = status_field("VmRSS");
    for (int i = 0; i < 800; i++) {
        char *const block = memset(valloc(256 * KIB), 1, 256 * KIB);
        const bool is_undone = i % 2;
        REQUIRE(mprotect(block, page, PROT_READ) == 0);
        REQUIRE(!is_undone || mprotect(block, page, PROT_READ | PROT_WRITE) == 0);
        char *const shrunk = realloc(block, 100);
        REQUIRE(shrunk[99] == 1 && (!is_undone || malloc_usable_size(shrunk) < page));
    }
    REQUIRE(status_field("VmRSS") < before + (400 * page + 16 * MIB) / KIB);
}

SCENARIO(first_change_comes_when_addresses_have_run_out)
{
    char *const block = valloc(256 * KIB);
    const rlim_t limit = status_field("VmSize") * KIB;
    REQUIRE(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    REQUIRE(mprotect(block, 1, PROT_NONE) == 0);
    free(block);
    REQUIRE(is_writable(block));
}

static volatile sig_atomic_t interruptions;

/* NOLINTBEGIN(bugprone-signal-handler,cert-sig30-c): no call of malloc is interrupted. */
static void allocate_in_handler(int number)
{
    (void)number;
    free(touched(2 * MIB));
    free(malloc(SIZE));
    if (++interruptions < 300)
        ualarm(200, 0);
}

static void interrupt_calls_on(char *page)
{
    interruptions = 0;
    signal(SIGALRM, allocate_in_handler);
    ualarm(200, 0);
    while (interruptions < 300) {
        REQUIRE(page ? madvise(page, 1, MADV_DONTNEED) == 0
                     : munmap(mmap(NULL, MIB, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0),
                              MIB) == 0);
    }
}
/* NOLINTEND(bugprone-signal-handler,cert-sig30-c) */

SCENARIO(handler_allocates_during_calls_on_mappings)
{
    start_reclaimer();
    char *const block = valloc(2 * MIB);
    interrupt_calls_on(map_touched(1));
    interrupt_calls_on(block);
    interrupt_calls_on(NULL);
}

SCENARIO(end_that_was_found_unchanged_is_changed_later)
{
    const size_t page = (size_t)getpagesize(), size = 896 * KIB;
    REQUIRE(mprotect(valloc(page), page, PROT_NONE) == 0);
    char *block = valloc(size);
    for (int round = 0; round < 2; round++) {
        REQUIRE(round == 0 || mprotect(block + size - page, page, PROT_NONE) == 0);
        block = realloc(realloc(block, size - page), size);
        pattern_fill(block, size, 1);
    }
}

/* Blocks come, change their size and go, and each must keep its bytes. */
static void require_sound_heap(void)
{
    char *blocks[12] = {0};
    size_t sizes[COUNT_OF(blocks)] = {0};
    uint64_t seed = (uint64_t)getpid();
    for (int round = 0; round < 60; round++) {
        const size_t i = random_below(&seed, COUNT_OF(blocks));
        REQUIRE(pattern_holds(blocks[i], sizes[i], i));
        sizes[i] = 1 + random_below(&seed, round % 3 ? 5 * MIB : MIB);
        REQUIRE(blocks[i] = realloc(blocks[i], sizes[i]));
        pattern_fill(blocks[i], sizes[i], i);
    }
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        REQUIRE(pattern_holds(blocks[i], sizes[i], i));
}

/* As with buffers that are registered for RDMA. The longest is more than a mark usually covers. */
SCENARIO(child_has_nothing_mapped_into_blocks_that_it_did_not_inherit)
{
    const size_t page = (size_t)getpagesize(), sizes[] = {768 * KIB, 4 * SIZE, GIB + 4 * SIZE};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        char *const block = valloc(sizes[i]), *const last = block + sizes[i] - page;
        REQUIRE(madvise(block, sizes[i], MADV_DONTFORK) == 0);
        const pid_t child = fork();
        if (child == 0) {
            REQUIRE(!is_writable(block) && !is_writable(last));
            REQUIRE(mmap(last, page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != last);
            require_sound_heap();
            free(block);
            require_sound_heap();
            _exit(0);
        }
        REQUIRE(succeeds(child) && is_writable(last));
        free(block);
    }
}

SCENARIO(blocks_that_land_in_the_hole_of_another_keep_their_bytes)
{
    const size_t size = 5 * MIB, shorter = size - MIB / 2;
    char *blocks[8];
    REQUIRE(munmap((char *)valloc(4 * SIZE) + MIB, 4 * SIZE - 2 * MIB) == 0);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        pattern_fill(blocks[i] = malloc(size), size, i);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = realloc(blocks[i], shorter);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        REQUIRE(pattern_holds(blocks[i], shorter, i));
}
