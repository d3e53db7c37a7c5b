/* The allocation functions, and their edge cases as glibc's manual has them. */
#include <dlfcn.h>
#include <sys/mman.h>

#include "scenario.h"

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *ptr, size_t size);
void *__libc_memalign(size_t alignment, size_t size);
void *__libc_valloc(size_t size);
void *__libc_pvalloc(size_t size);
void __libc_free(void *ptr);

#define FAILS(call, error) (errno = 0, (call) == NULL && errno == (error))

/* NOLINTBEGIN(clang-analyzer-*): sizes of 0, and the use of what realloc refused, are the test. */

static bool is_aligned(const void *ptr, size_t alignment)
{
    return ptr && (uintptr_t)ptr % alignment == 0;
}

SCENARIO(every_allocator_pairs_with_every_free)
{
    const size_t page = (size_t)getpagesize();
    void (*const frees[])(void *) = {free, __libc_free, dlsym(RTLD_DEFAULT, "cfree")};
    for (size_t size = 1; size < 4 * MIB; size = size * 5 + 1) {
        for (size_t way = 0; way < COUNT_OF(frees); way++) {
            void *aligned = NULL;
            REQUIRE(posix_memalign(&aligned, 256, size) == 0);
            const struct {
                void *ptr;
                size_t alignment;
            } blocks[] = {
                {malloc(size), size < 16 ? 8 : 16},
                {calloc(size, 1), 8},
                {realloc(NULL, size), 8},
                {reallocarray(NULL, size, 1), 8},
                {aligned, 256},
                {aligned_alloc(16, size), 16},
                {aligned_alloc(64, size), 64},
                {memalign(2 * MIB, size), 2 * MIB},
                {valloc(size), page},
                {pvalloc(size), page},
                {__libc_malloc(size), 8},
                {__libc_calloc(1, size), 8},
                {__libc_realloc(malloc(1), size), 8},
                {__libc_memalign(128, size), 128},
                {__libc_valloc(size), page},
                {__libc_pvalloc(size), page},
            };
            for (size_t i = 0; i < COUNT_OF(blocks); i++) {
                REQUIRE(is_aligned(blocks[i].ptr, blocks[i].alignment));
                REQUIRE(malloc_usable_size(blocks[i].ptr) >= size);
                pattern_fill(blocks[i].ptr, malloc_usable_size(blocks[i].ptr), i);
            }
            for (size_t i = 0; i < COUNT_OF(blocks); i++) {
                REQUIRE(pattern_holds(blocks[i].ptr, malloc_usable_size(blocks[i].ptr), i));
                frees[way](blocks[i].ptr);
            }
        }
    }
}

SCENARIO(sizes_of_zero)
{
    void *const blocks[] = {malloc(0), malloc(0),        calloc(0, 8), calloc(8, 0),
                            valloc(0), realloc(NULL, 0), pvalloc(0),   memalign(64, 0)};
    REQUIRE(blocks[0] != blocks[1]);
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        REQUIRE(blocks[i]);
        free(blocks[i]);
    }
    free(NULL);
    REQUIRE(malloc_usable_size(NULL) == 0);
    REQUIRE(FAILS(realloc(malloc(8 * MIB), 0), 0) && mallinfo2().uordblks < 8 * MIB);
}

SCENARIO(impossible_sizes)
{
    static volatile size_t sizes[] = {SIZE_MAX, SIZE_MAX - 4096, SIZE_MAX / 2 + 1, (size_t)1 << 60};
    char *const block = touched(100);
    pattern_fill(block, 100, 1);
    for (size_t i = 0; i < 2 * COUNT_OF(sizes); i++) {
        if (i == COUNT_OF(sizes))
            start_reclaimer();
        const size_t size = sizes[i % COUNT_OF(sizes)];
        REQUIRE(FAILS(malloc(size), ENOMEM) && FAILS(calloc(1, size), ENOMEM));
        REQUIRE(FAILS(calloc(size, 16), ENOMEM) && FAILS(reallocarray(NULL, size, 16), ENOMEM));
        REQUIRE(FAILS(valloc(size), ENOMEM) && FAILS(pvalloc(size), ENOMEM));
        REQUIRE(FAILS(memalign(64, size), ENOMEM) && FAILS(aligned_alloc(64, size), ENOMEM));
        void *untouched = block;
        REQUIRE(posix_memalign(&untouched, 64, size) == ENOMEM && untouched == block);
        REQUIRE(FAILS(realloc(untouched, size), ENOMEM) && pattern_holds(block, 100, 1));
    }
}

SCENARIO(odd_alignments)
{
    static volatile size_t odd = 48, highest = SIZE_MAX;
    void *block = NULL;
    REQUIRE(posix_memalign(&block, odd, 8) == EINVAL && posix_memalign(&block, 4, 8) == EINVAL);
    REQUIRE(posix_memalign(&block, 0, 8) == EINVAL && !block);
    REQUIRE(FAILS(aligned_alloc(odd, 96), EINVAL) && FAILS(memalign(highest, 8), EINVAL));
    REQUIRE(FAILS(memalign(highest / 2 + 1, 8), ENOMEM));
    REQUIRE(is_aligned(memalign(odd, 8), 64));
    REQUIRE(malloc_usable_size(pvalloc(1)) >= (size_t)getpagesize());
}

SCENARIO(realloc_keeps_the_content)
{
    char *block = NULL;
    size_t size = 0;
    uint64_t seed = 1;
    for (int round = 0; round < 200; round++) {
        const size_t next = 1 + random_below(&seed, (size_t)2 << random_below(&seed, 23));
        block = realloc(block, next);
        REQUIRE(block && pattern_holds(block, min_u64(size, next), 3));
        pattern_fill(block, size = next, 3);
    }
}

SCENARIO(success_keeps_errno)
{
    errno = EDOM;
    for (int round = 0; round < 3; round++)
        spike(24 * MIB);
    REQUIRE(errno == EDOM && thread_count() == 2);
}

/* jemalloc is set to purge at every free, and the kernel refuses that for locked pages. */
SCENARIO(free_keeps_errno_under_mlockall)
{
    if (mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) != 0)
        skip("mlockall is not allowed");
    for (int round = 0; round < 8; round++) {
        char *const block = malloc(MIB);
        if (!block)
            skip("RLIMIT_MEMLOCK is too low");
        memset(block, 1, MIB);
        errno = EDOM;
        free(block);
        REQUIRE(errno == EDOM);
        const char *const cleared = calloc(1, MIB);
        REQUIRE(cleared && cleared[0] == 0 && memcmp(cleared, cleared + 1, MIB - 1) == 0);
    }
    REQUIRE(madvise(valloc(1), (size_t)getpagesize(), MADV_DONTNEED) == -1 && errno == EINVAL);
}

/* NOLINTEND(clang-analyzer-*) */
