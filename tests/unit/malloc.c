/* The calls that work by pointer. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "unit/harness.h"

SUITE(malloc);

Test(malloc, any_size_is_page_aligned_and_purgeable, .init = leave_alone)
{
    static const size_t sizes[] = {0, 1, 4095, 4096, 4097, 65536, 300000, 5 * MIB + 1};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        void *const memory = purgeable_malloc(sizes[i]);
        cr_assert(memory && (uintptr_t)memory % (size_t)getpagesize() == 0);
        cr_assert_eq(purgeable_region_size(purgeable_region_of(memory)), sizes[i]);
        pattern_fill(memory, sizes[i], i);
        cr_assert_not(purgeable_discard(memory));
        purgeable_unlock(memory);
        cr_assert(purgeable_lock(memory) && pattern_holds(memory, sizes[i], i));
        purgeable_unlock(memory);
        cr_assert(purgeable_discard(memory) && purgeable_is_discarded(memory));
        assert_fails(!purgeable_lock(memory), ENODATA);
        purgeable_free(memory);
        cr_assert_null(purgeable_region_of(memory));
    }
    purgeable_free(NULL);
}

Test(malloc, calloc_gives_zeros_also_from_reused_pages, .init = leave_alone)
{
    for (int round = 0; round < 3; round++) {
        char *const memory = purgeable_calloc(1000, 100);
        cr_assert(memory[0] == 0 && memcmp(memory, memory + 1, 99999) == 0);
        memset(memory, 0xff, 100000);
        if (round == 1) {
            purgeable_unlock(memory);
            cr_assert_gt(purgeable_offer(), 0);
        }
        purgeable_free(memory);
    }
    cr_assert_eq(resident_pages(purgeable_calloc(1, 64 * MIB), 64 * MIB), 0);
}

Test(malloc, impossible_size_fails_and_discards_nothing, .init = leave_alone)
{
    const purgeable_region *const bystander = unlocked_region(MIB, 1);
    assert_fails(!purgeable_malloc(SIZE_MAX), ENOMEM);
    assert_fails(!purgeable_malloc(SIZE_MAX / 2), ENOMEM);
    assert_fails(!purgeable_calloc(SIZE_MAX / 2, 3), ENOMEM);
    void *const memory = purgeable_malloc(10);
    pattern_fill(memory, 10, 1);
    assert_fails(!purgeable_realloc(memory, SIZE_MAX - 1), ENOMEM);
    cr_assert(pattern_holds(memory, 10, 1));
    cr_assert_not(purgeable_region_is_discarded(bystander));
}

Test(malloc, realloc_keeps_the_content_the_lock_and_the_rebuild_function, .init = leave_alone)
{
    static const size_t sizes[] = {100, 4000, 5000, MIB, MIB - 10, 3 * MIB, 2000, 0, 50};
    void *memory = purgeable_realloc(NULL, 10);
    purgeable_region_set_rebuild(purgeable_region_of(memory), pattern_rebuild, (void *)99);
    size_t size = 0;
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        pattern_fill(memory, size, i);
        memory = purgeable_realloc(memory, sizes[i]);
        cr_assert(memory && pattern_holds(memory, min_u64(size, sizes[i]), i));
        size = sizes[i];
        cr_assert_eq(purgeable_region_size(purgeable_region_of(memory)), size);
        cr_assert_eq(statistic("regions"), 1);
    }
    purgeable_unlock(memory);
    cr_assert(purgeable_discard(memory) && purgeable_lock(memory));
    cr_assert(pattern_holds(memory, size, 99));
}

Test(malloc, realloc_of_an_adopted_buffer_moves_it_and_releases_it, .init = leave_alone)
{
    void *const buffer = malloc(MIB);
    pattern_fill(buffer, MIB, 1);
    cr_assert(purgeable_region_adopt(buffer, MIB, free));
    void *const moved = purgeable_realloc(buffer, MIB);
    cr_assert(moved && pattern_holds(moved, MIB, 1));
    cr_assert_eq(statistic("regions"), 1);
}

Test(malloc, region_of_knows_only_the_start_of_purgeable_memory, .init = leave_alone)
{
    char *const memory = purgeable_malloc(MIB);
    cr_assert_eq(purgeable_region_data(purgeable_region_of(memory)), memory);
    const void *const others[] = {NULL,
                                  memory + 1,
                                  memory - 1,
                                  memory + 8192,
                                  &others,
                                  (void *)((uintptr_t)memory | UINT64_C(1) << 60),
                                  (void *)UINTPTR_MAX};
    for (size_t i = 0; i < COUNT_OF(others); i++)
        cr_assert_null(purgeable_region_of(others[i]), "pointer %zu", i);
}

Test(malloc, freed_pages_are_kept_up_to_a_limit_and_go_first, .init = leave_alone)
{
    void *blocks[48];
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        memset(blocks[i] = purgeable_malloc(MIB), 1, MIB);
    const purgeable_region *const unlocked = unlocked_region(MIB, 1);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        purgeable_free(blocks[i]);
    cr_assert_gt(resident_pages(blocks[0], MIB), 0);
    cr_assert_eq(resident_pages(blocks[47], MIB), 0);
    cr_assert_geq(purgeable_reclaim(8 * MIB), 8 * MIB);
    cr_assert_eq(resident_pages(blocks[0], MIB), 0);
    cr_assert_not(purgeable_region_is_discarded(unlocked));
}

Test(malloc, small_ones_keep_to_that_limit_in_any_order, .init = leave_alone)
{
    const size_t page = (size_t)getpagesize(), count = 48 * MIB / page;
    static char *blocks[48 * MIB / (4 * KIB)];
    for (size_t stride = 1; stride < 100; stride += 66) {
        for (size_t i = 0; i < count; i++)
            pattern_fill(blocks[i] = purgeable_malloc(page), page, i);
        size_t resident = 0;
        for (size_t i = 0; i < count; i++) {
            const size_t next = i * stride % count;
            REQUIRE(pattern_holds(blocks[next], page, next));
            purgeable_free(blocks[next]);
        }
        for (size_t i = 0; i < count; i++)
            resident += resident_pages(blocks[i], page);
        cr_assert(resident * page >= 15 * MIB && resident * page <= 16 * MIB);
    }
}
