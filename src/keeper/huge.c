#include "keeper/huge.h"

#include <sys/mman.h>
#include <unistd.h>

#include "keeper/kernel.h"
#include "keeper/territory.h"

#define MOST_SPACERS 2048

/* jemalloc has read the system's policy and its own option `thp` before it maps anything. It has no
 * control for the first, and its controls do not work yet. */
enum jemalloc_thp_mode {
    THP_DEFAULT,
    THP_ALWAYS
};
HIDDEN __attribute__((weak)) extern enum jemalloc_thp_mode je_init_system_thp_mode, je_opt_thp;

static THREAD_LOCAL enum mapping_kind expected;

static bool come_unasked(void)
{
    return &je_init_system_thp_mode && je_init_system_thp_mode == THP_ALWAYS && &je_opt_thp &&
           je_opt_thp == THP_DEFAULT;
}

/*
 * jemalloc aligns each arena's records. The next thread's stack would end at that boundary, and
 * before Linux 6.7 start out with a huge page. So a page is put between them.
 */
static void space_below(char *start)
{
    static atomic_uint spacers;
    const size_t page = (size_t)getpagesize();
    if (expected == MAPPING_OF_HEAP && (uintptr_t)start % TABLE_BYTES == 0 &&
        atomic_load(&spacers) < MOST_SPACERS && kernel_map_at(start - page, page, PROT_NONE))
        atomic_fetch_add(&spacers, 1);
}

void *huge_mmap(void *address, size_t size, int protection, int flags, int descriptor, off_t offset)
{
    void *const mapped = kernel_mmap(address, size, protection, flags, descriptor, offset);
    if (mapped != MAP_FAILED && expected == MAPPING_OF_HEAP && !(flags & MAP_FIXED))
        territory_add(mapped, size);
    if (mapped != MAP_FAILED && expected != MAPPING_OF_HUGE_BLOCK && come_unasked()) {
        (void)kernel_madvise(mapped, size, MADV_NOHUGEPAGE);
        if (!address)
            space_below(mapped);
    }
    return mapped;
}

int huge_munmap(void *start, size_t size)
{
    const int result = munmap(start, size);
    if (result == 0 && expected == MAPPING_OF_HEAP)
        territory_remove(start, size);
    if (come_unasked())
        space_below((char *)start + size);
    return result;
}

void huge_expect(enum mapping_kind kind)
{
    expected = kind;
}
