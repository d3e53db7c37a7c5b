/* Freed pages never raise the peak. Each scenario has about LIVE bytes in use at its most. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "scenario.h"

#define LIVE (96 * MIB)

static void require_peak_of(uint64_t live)
{
    REQUIRE(peak_rss_bytes() >= live && peak_rss_bytes() <= live + live / 10 + 16 * MIB);
}

static void grow_and_free(size_t final_size)
{
    char *buffer = NULL;
    for (size_t size = 0; size < final_size; size += 64 * KIB) {
        REQUIRE(buffer = realloc(buffer, size + 64 * KIB));
        pattern_fill(buffer + size, 64 * KIB, size);
    }
    for (size_t size = 0; size < final_size; size += 64 * KIB)
        REQUIRE(pattern_holds(buffer + size, 64 * KIB, size));
    free(buffer);
}

SCENARIO(buffer_grows)
{
    grow_and_free(LIVE);
    require_peak_of(LIVE);
}

/* As a collector does that tracks writes, or a scheduler with a guard page under each fibre. */
static void grow_after_changes(int protection, size_t stride)
{
    const size_t page = (size_t)getpagesize(), count = 20000;
    char *const slab = valloc(count * stride * page);
    for (size_t i = 0; i < count; i++)
        REQUIRE(mprotect(slab + i * stride * page, page, protection) == 0);
    grow_and_free(LIVE);
    require_peak_of(LIVE);
    const uint64_t before = page_faults();
    grow_and_free(LIVE);
    REQUIRE(page_faults() - before < LIVE / page / 4);
}

SCENARIO(buffer_grows_after_a_change_to_every_page)
{
    grow_after_changes(PROT_READ | PROT_WRITE, 1);
}

SCENARIO(buffer_grows_beside_many_guard_pages)
{
    refuse_huge_pages();
    grow_after_changes(PROT_NONE, 2);
}

static void grow_in_destructor(void *unused)
{
    (void)unused;
    grow_and_free(LIVE);
}

static void *set_a_late_key(void *value)
{
    pthread_key_t key;
    for (int i = 0; i < 40; i++)
        REQUIRE(pthread_key_create(&key, grow_in_destructor) == 0);
    free(touched(KIB));
    REQUIRE(pthread_setspecific(key, value) == 0);
    return NULL;
}

/* jemalloc has let go of the thread by then, so the pool has no part in its blocks. */
SCENARIO(buffer_grows_in_a_last_destructor)
{
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, set_a_late_key, &thread) == 0);
    REQUIRE(pthread_join(thread, NULL) == 0);
    require_peak_of(LIVE);
}

/* Each time it is copied out of a block of 1 MiB in its thread's arena, whose pages must stay. */
SCENARIO(growing_a_short_one_again_takes_no_faults)
{
    for (int round = 0; round < 20; round++)
        grow_and_free(2 * MIB);
    const uint64_t before = page_faults();
    for (int round = 0; round < 20; round++)
        grow_and_free(2 * MIB);
    REQUIRE(page_faults() - before < 4 * MIB / (size_t)getpagesize());
}

/* The first size is that of a small heap, which has no thread. */
SCENARIO(growing_again_takes_no_faults)
{
    for (size_t size = 8 * MIB; size <= 64 * MIB; size *= 8) {
        for (int round = 0; round < 4; round++)
            grow_and_free(size);
        const uint64_t before = page_faults();
        grow_and_free(size);
        REQUIRE(page_faults() - before < size / (size_t)getpagesize() / 8);
    }
}

struct turns {
    pthread_mutex_t turn;
    pthread_barrier_t all_done;
    void (*work)(size_t index);
};

/* No thread ends before all have worked, so each has an arena of its own. */
static void take_turn(size_t index, void *context)
{
    struct turns *const turns = context;
    pthread_mutex_lock(&turns->turn);
    turns->work(index);
    pthread_mutex_unlock(&turns->turn);
    pthread_barrier_wait(&turns->all_done);
}

static void take_turns(void (*work)(size_t index))
{
    struct turns turns = {.turn = PTHREAD_MUTEX_INITIALIZER, .work = work};
    REQUIRE(pthread_barrier_init(&turns.all_done, NULL, 4) == 0);
    run_threads(4, take_turn, &turns);
    require_peak_of(LIVE);
}

static void use_buffer(size_t index)
{
    free(touched(LIVE - index * 7 * MIB));
}

SCENARIO(threads_take_turns_with_buffers)
{
    take_turns(use_buffer);
    REQUIRE(page_faults() < LIVE / (size_t)getpagesize() * 3 / 2);
}

static void use_small_blocks(size_t index)
{
    spike_in(LIVE, (size_t)256 << 3 * index);
}

SCENARIO(threads_take_turns_with_small_blocks)
{
    take_turns(use_small_blocks);
}

SCENARIO(phases_change)
{
    for (int round = 0; round < 2; round++) {
        free(touched(LIVE));
        spike_in(LIVE, 512);
        spike_in(LIVE, 3 * MIB);
        spike_in(LIVE, 256 * KIB);
        free(memset(calloc(1, LIVE), 1, LIVE));
    }
    require_peak_of(LIVE);
}

SCENARIO(small_blocks_pass_their_pages_to_a_buffer)
{
    spike(LIVE);
    const uint64_t before = page_faults();
    free(touched(LIVE));
    REQUIRE(page_faults() - before < LIVE / (size_t)getpagesize() / 2);
}

SCENARIO(program_maps_memory_itself)
{
    free(touched(LIVE));
    (void)map_touched(LIVE);
    require_peak_of(LIVE);
}

SCENARIO(program_maps_it_in_small_reservations)
{
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    free(touched(LIVE));
    for (size_t done = 0; done < LIVE; done += 512 * KIB)
        memset(mmap(NULL, 512 * KIB, PROT_READ | PROT_WRITE, flags, -1, 0), 1, 512 * KIB);
    require_peak_of(LIVE);
}

/* No call tells the shim of these pages. The pauses let the thread see each step. */
SCENARIO(program_touches_what_it_mapped_earlier)
{
    char *const reserved =
        mmap(NULL, LIVE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(reserved != MAP_FAILED);
    free(touched(LIVE));
    sleep_for(1500 * MILLISECOND);
    /* If filling it took over a second, the last of that was taken for such pages too. */
    REQUIRE(rss_bytes() > LIVE / 2);
    for (size_t done = 0; done < LIVE; done += 8 * MIB) {
        memset(reserved + done, 1, 8 * MIB);
        REQUIRE(EVENTUALLY(rss_bytes() < LIVE + 12 * MIB));
    }
}

/* The untouched block is the better fit, but has no pages to give. */
SCENARIO(untouched_block_is_freed_too)
{
    void *const untouched = malloc(LIVE);
    free(touched(LIVE + 32 * MIB));
    free(untouched);
    free(touched(LIVE));
    require_peak_of(LIVE + 32 * MIB);
}

/* Whichever of the two blocks comes first, it is the filled one that must be reused. */
static void free_beside_a_filled_one(char *(*make_hollow)(void))
{
    if (madvise(NULL, 0, MADV_POPULATE_WRITE) != 0)
        skip("this kernel has no MADV_POPULATE_WRITE");
    enlarge_heap();
    for (int round = 0; round < 4; round++) {
        char *filled = round < 2 ? touched(LIVE) : NULL;
        char *const hollow = make_hollow();
        filled = filled ? filled : touched(LIVE);
        free(round % 2 ? hollow : filled);
        free(round % 2 ? filled : hollow);
        free(touched(LIVE));
        (void)malloc_trim(0);
    }
    require_peak_of(LIVE);
}

static char *only_read(void)
{
    char *const block = calloc(1, LIVE);
    REQUIRE(block);
    for (size_t i = 0; i < LIVE; i += 4 * KIB)
        REQUIRE(((volatile char *)block)[i] == 0);
    return block;
}

SCENARIO(block_is_only_read)
{
    free_beside_a_filled_one(only_read);
}

/* Each is between blocks that stay, so they are judged one by one. */
SCENARIO(short_blocks_are_read_and_written_only_at_their_ends)
{
    if (madvise(NULL, 0, MADV_POPULATE_WRITE) != 0)
        skip("this kernel has no MADV_POPULATE_WRITE");
    static char *hollow[LIVE / MIB];
    enlarge_heap();
    for (size_t i = 0; i < COUNT_OF(hollow); i++) {
        REQUIRE(malloc(MIB) && (hollow[i] = calloc(1, MIB)));
        for (size_t at = 0; at < MIB; at += 4 * KIB)
            REQUIRE(((volatile char *)hollow[i])[at] == 0);
        memset(hollow[i], 1, 16 * KIB);
        memset(hollow[i] + MIB - 16 * KIB, 1, 16 * KIB);
    }
    for (size_t i = 0; i < COUNT_OF(hollow); i++)
        free(hollow[i]);
    REQUIRE(mallinfo2().keepcost < LIVE / 4);
}

/* The second block is known to have pages, since they are the first one's. */
SCENARIO(block_is_emptied_by_the_program)
{
    free(touched(LIVE));
    char *const hollow = touched(LIVE);
    REQUIRE(madvise(hollow, LIVE, MADV_DONTNEED) == 0);
    char *const filled = touched(LIVE);
    free(hollow);
    sleep_for(100 * MILLISECOND); /* The older goes first. */
    free(filled);
    (void)map_touched(LIVE);
    require_peak_of(LIVE);
}

static char *hardly_touched(void)
{
    return memset(malloc(LIVE), 1, MIB);
}

/* The shim does not call mincore under any filter, and such a process may not read its pagemap. */
SCENARIO(block_is_untouched_and_the_kernel_will_not_say)
{
    struct sock_filter allow = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){1, &allow}) != 0)
        skip("seccomp filters are not allowed");
    if (getuid() == 0 ? setuid(65534) != 0 : prctl(PR_SET_DUMPABLE, 0) != 0)
        skip("cannot change user");
    free_beside_a_filled_one(hardly_touched);
}

SCENARIO(block_is_protected_behind_the_shims_back_and_freed)
{
    for (int reused = 0; reused < 2; reused++) {
        if (reused)
            free(touched(LIVE));
        char *const block = touched(LIVE);
        REQUIRE(syscall(SYS_mprotect, block, LIVE, PROT_NONE) == 0);
        free(block);
        REQUIRE(malloc_trim(0) == 1);
    }
}

SCENARIO(block_that_is_filled_with_zeros_is_reused)
{
    enlarge_heap();
    free(memset(malloc(LIVE), 0, LIVE));
    const uint64_t before = page_faults();
    for (int round = 0; round < 3; round++) {
        /* One page is dropped, where the shim takes its first sample. */
        char *const block = memset(malloc(LIVE), 0, LIVE);
        const size_t page = (size_t)getpagesize();
        REQUIRE(madvise(block + 508 * KIB / page * page, page, MADV_DONTNEED) == 0);
        free(block);
    }
    REQUIRE(page_faults() - before < LIVE / (size_t)getpagesize() / 8);
}

/* jemalloc rounds each of the second blocks up to the size of the first. */
SCENARIO(blocks_are_rounded_up)
{
    spike_in(2 * LIVE, 10 * MIB);
    spike_in(2 * LIVE, 8 * MIB + 4 * KIB);
    require_peak_of(2 * LIVE);
}

static void keep_blocks(void *(*make)(void), size_t size)
{
    for (size_t held = 0; held < 2 * LIVE; held += size)
        REQUIRE(make());
    require_peak_of(2 * LIVE);
}

#define ODD_SIZE (4 * MIB + 64 * KIB)

static void *grown_after_a_free(void)
{
    free(touched(5 * MIB));
    return memset(realloc(touched(2 * MIB), ODD_SIZE), 1, ODD_SIZE);
}

SCENARIO(blocks_grow_to_just_over_a_size_class)
{
    keep_blocks(grown_after_a_free, ODD_SIZE);
}

static void *shrunk(void)
{
    static size_t turn;
    return realloc(touched(turn++ % 2 ? 5 * MIB : 8 * MIB), ODD_SIZE);
}

SCENARIO(blocks_shrink_to_just_over_a_size_class)
{
    keep_blocks(shrunk, ODD_SIZE);
}

#define SMALL_ODD_SIZE (MIB + 16 * KIB)

static void *resized_in_steps(size_t size)
{
    free(touched(2 * MIB));
    char *block = touched(size);
    while (size != SMALL_ODD_SIZE) {
        size = size < SMALL_ODD_SIZE ? size + 4 * KIB : size - 4 * KIB;
        REQUIRE(block = realloc(block, size));
    }
    return memset(block, 1, size);
}

static void *stepped_up(void)
{
    return resized_in_steps(MIB / 2);
}

SCENARIO(blocks_step_up_to_just_over_a_size_class)
{
    keep_blocks(stepped_up, SMALL_ODD_SIZE);
}

static void *stepped_down(void)
{
    return resized_in_steps(5 * MIB / 4);
}

SCENARIO(blocks_step_down_to_just_over_a_size_class)
{
    keep_blocks(stepped_down, SMALL_ODD_SIZE);
}

static void *made_after_a_free(void)
{
    free(touched(5 * MIB / 4));
    return touched(SMALL_ODD_SIZE);
}

SCENARIO(blocks_are_made_just_over_a_size_class)
{
    keep_blocks(made_after_a_free, SMALL_ODD_SIZE);
}

/* Neither kind of zeroed block is written, and no used page may be cleared for it. */
SCENARIO(zeroed_blocks_stay_sparse)
{
    for (int round = 0; round < 50; round++) {
        free(touched(6 * MIB));
        REQUIRE(calloc(1, 8 * MIB));
    }
    malloc_trim(0);
    for (int round = 0; round < 50; round++) {
        free(malloc(4 * MIB));
        REQUIRE(calloc(1, 4 * MIB));
    }
    REQUIRE(peak_rss_bytes() < 24 * MIB);
}

/* A negative length comes to this. */
SCENARIO(impossible_mmap_fails_first)
{
    enlarge_heap();
    REQUIRE(mmap(NULL, (size_t)-GIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) ==
            MAP_FAILED);
    free(touched(LIVE));
    free_chain(chain_of(LIVE, 64 * KIB));
    require_peak_of(LIVE);
}
