#include "keeper/marks.h"

#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>

#include "keeper/backend.h"
#include "keeper/kernel.h"

/* Each of an arena's mappings is larger than the last. With more, any address may be the heap's. */
#define MOST_MAPPINGS 4096

/* jemalloc's options. A signal handler could not ask its controls for them. */
HIDDEN __attribute__((weak)) extern bool je_opt_junk_free;
HIDDEN __attribute__((weak)) extern const char *je_opt_dss;

static struct mapping {
    _Atomic uintptr_t start, end;
} mappings[MOST_MAPPINGS];
static atomic_size_t mapping_count;
static atomic_uint marks;

void marks_add_heap(const void *start, size_t size)
{
    const size_t index = atomic_fetch_add(&mapping_count, 1);
    if (index < MOST_MAPPINGS) {
        atomic_store(&mappings[index].start, (uintptr_t)start);
        atomic_store(&mappings[index].end, (uintptr_t)start + size);
    }
}

/* jemalloc aligns a mapping by trimming its ends, where a JIT's pages may come to lie. */
void marks_remove_heap(const void *start, size_t size)
{
    const uintptr_t first = (uintptr_t)start, end = first + size;
    for (size_t i = min_u64(atomic_load(&mapping_count), MOST_MAPPINGS); i-- > 0;) {
        if (atomic_compare_exchange_strong(&mappings[i].start, &(uintptr_t){first}, end) ||
            atomic_compare_exchange_strong(&mappings[i].end, &(uintptr_t){end}, first))
            return;
    }
}

bool marks_cover_the_pool(void)
{
    return &je_opt_junk_free && je_opt_junk_free;
}

static bool heap_is_from_sbrk(void)
{
    return &je_opt_dss && strcmp(je_opt_dss, "primary") == 0;
}

static bool may_be_in_heap(uintptr_t first, uintptr_t end)
{
    const size_t count = atomic_load(&mapping_count);
    if (count > MOST_MAPPINGS || marks_cover_the_pool() || heap_is_from_sbrk())
        return true;
    for (const struct mapping *mapping = mappings; mapping < mappings + count; mapping++) {
        if (max_u64(first, atomic_load(&mapping->start)) < min_u64(end, atomic_load(&mapping->end)))
            return true;
    }
    return false;
}

bool marks_note(const void *start, size_t size, enum mark mark)
{
    if (!may_be_in_heap((uintptr_t)start, saturating_add((uintptr_t)start, size)))
        return false;
    atomic_fetch_or(&marks, mark);
    return true;
}

bool marks_exist(void)
{
    return atomic_load(&marks) != 0;
}

void marks_lift(void *start, size_t size)
{
    const unsigned noted = atomic_load(&marks);
    if (noted & MARK_PROTECTED)
        kernel_unprotect(start, size);
    if (noted & MARK_GUARDED)
        (void)kernel_madvise(start, size, MADV_GUARD_REMOVE);
    if (noted & MARK_DONTFORK)
        (void)kernel_madvise(start, size, MADV_DOFORK);
    if (noted & MARK_WIPEONFORK)
        (void)kernel_madvise(start, size, MADV_KEEPONFORK);
}

void marks_erase(void *start, size_t size)
{
    if (!(atomic_load(&marks) & MARK_REPLACED) || !kernel_renew(start, size))
        marks_lift(start, size);
}
