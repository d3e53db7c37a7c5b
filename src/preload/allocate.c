#include "preload/allocate.h"

#include <errno.h>
#include <purgeable/malloc.h>
#include <string.h>
#include <unistd.h>

#include "control/shim.h"
#include "keeper/crowd.h"
#include "keeper/keeper.h"
#include "keeper/kernel.h"
#include "keeper/large.h"
#include "keeper/marks.h"
#include "keeper/pool.h"
#include "os/pages.h"
#include "preload/symbols.h"

/* The fields of mallocx's flags. */
#define ALIGNMENT_FIELD 0x3f
#define CACHE_FIELD 0xfff00
#define ARENA_FIELD (~0xfffff)

atomic_bool purgeable_in_use;
_Atomic uintptr_t special_mask = UINTPTR_MAX;

/* Every free reads the mask, so it is not written again. */
void expect_special_blocks(void)
{
    if (atomic_load(&special_mask) == UINTPTR_MAX)
        atomic_store(&special_mask, SMALLEST_PAGE - 1);
}

static void note_use(bool in_use)
{
    if (in_use)
        expect_special_blocks();
    atomic_store(&purgeable_in_use, in_use);
}

__attribute__((constructor)) static void attach(void)
{
    const int saved = errno;
    keeper_start();
    symbols_resolve(0);
    purgeable_shim_attach(note_use);
    errno = saved;
}

static bool is_purgeable(const void *ptr)
{
    return may_be_special(ptr) && purgeable_is_in_use() && ptr && purgeable_shim_owns(ptr);
}

/* Kept pages go first, since their addresses may be what is lacking, and then the library's. */
static bool make_room(size_t size, unsigned attempt)
{
    if (attempt == 0 && size <= PTRDIFF_MAX)
        keeper_purge();
    return attempt == 0 || purgeable_shim_failed(size, attempt - 1);
}

/* Leaves errno as it was, or as ENOMEM. */
static void *finish(void *memory, int saved)
{
    errno = memory ? saved : ENOMEM;
    return memory;
}

static void *announce(struct large_block block)
{
    purgeable_shim_touching(block.fresh);
    return block.start;
}

static size_t alignment_in(int flags)
{
    return (size_t)1 << (flags & ALIGNMENT_FIELD);
}

static void *try_allocate(size_t size, int flags, enum route route)
{
    if (route == ROUTE_LARGE)
        return announce(large_allocate(size, alignment_in(flags), flags & MALLOCX_ZERO));
    if (route == ROUTE_CROWD && !(flags & CACHE_FIELD))
        return crowd_allocate(size, flags);
    return jemalloc_mallocx(max_u64(size, 1), flags);
}

void *allocate_slowly(size_t size, int flags, bool report)
{
    const int saved = errno;
    const enum route route = report ? meter_report(size, !(flags & ARENA_FIELD)) : ROUTE_PLAIN;
    void *memory = try_allocate(size, flags, route);
    for (unsigned attempt = 0; !memory && make_room(max_u64(size, alignment_in(flags)), attempt);
         attempt++)
        memory = try_allocate(size, flags, route);
    return finish(memory, saved);
}

void *allocate_carefully(size_t size)
{
    void *const memory = jemalloc_malloc(size);
    return memory ? memory : allocate_slowly(size, 0, false);
}

static void erase_marks(void *block)
{
    const size_t size = meter_thread_is_known() ? sallocx(block, 0) : backend_block_size(block);
    if (size >= LEAST_MARKED)
        marks_erase(block, size);
}

void deallocate_slowly(void *ptr)
{
    if (!ptr)
        return;
    if (is_purgeable(ptr)) {
        purgeable_free(ptr);
        return;
    }
    if (may_be_special(ptr) && marks_exist())
        erase_marks(ptr);
    if (meter_wants_free())
        meter_free(ptr);
    else
        jemalloc_free(ptr);
}

/* A small block in the place of a large one would hold a mapping to itself. */
static void *shrink_to_small(void *ptr, size_t size)
{
    const int saved = errno;
    void *const smaller = allocate(size);
    if (!smaller)
        return finish(ptr, saved);
    memcpy(smaller, ptr, size);
    jemalloc_free(ptr);
    return smaller;
}

static void *reallocate_slowly(void *ptr, size_t size, bool is_large)
{
    const int saved = errno;
    void *memory;
    unsigned attempt = 0;
    do
        memory = is_large ? announce(large_grow(ptr, sallocx(ptr, 0), size))
                          : jemalloc_realloc(ptr, size);
    while (!memory && make_room(size, attempt++));
    return finish(memory, saved);
}

/* A block that is to stay where it is, and to take no more than it has. */
static void *refit(void *ptr, size_t size, size_t old_size)
{
    const int saved = errno;
    const size_t usable = nallocx(size, 0) == old_size ? old_size : xallocx(ptr, size, 0, 0);
    purgeable_shim_touching(large_note_use(ptr, size, usable));
    return finish(ptr, saved);
}

/* jemalloc would free the old block with its marks, and a realloc that fails must leave them. */
static void *grow_marked(void *ptr, size_t size, size_t old_size)
{
    if (meter_wants_free())
        meter_report_free(ptr);
    if (size >= LARGE_BYTES && meter_expires(size) && meter_report(size, true) == ROUTE_LARGE)
        return reallocate_slowly(ptr, size, true);
    char *const moved = allocate(size);
    if (!moved)
        return NULL;
    marks_lift(ptr, old_size);
    large_copy(moved, ptr, old_size);
    marks_erase(ptr, old_size);
    jemalloc_free(ptr);
    return moved;
}

/* Marked pages may be unreadable, so the block stays, at a size whose marks a free undoes. */
static void *shrink_marked(char *ptr, size_t size, size_t old_size)
{
    const size_t page = (size_t)getpagesize(), used = round_up(size, page);
    (void)refit(ptr, max_u64(size, LEAST_MARKED), old_size);
    /* With pages of 64 KiB, jemalloc shrinks no block in place below 256 KiB. */
    const size_t end = min_u64(sallocx(ptr, 0), LARGE_BYTES) / page * page;
    if (used < end)
        (void)kernel_madvise(ptr + used, end - used, MADV_DONTNEED);
    return ptr;
}

void *reallocate(void *ptr, size_t size)
{
    /* Purgeable memory and large blocks both start on a page. */
    if ((uintptr_t)ptr % SMALLEST_PAGE == 0) {
        if (is_purgeable(ptr))
            return purgeable_realloc(ptr, size);
        const size_t old_size = sallocx(ptr, 0);
        if (marks_exist() && old_size >= LEAST_MARKED) {
            if (size < old_size)
                marks_erase((char *)ptr + size, old_size - size);
            if (nallocx(size, 0) != old_size && marks_are_in(ptr, min_u64(size, old_size)))
                return size > old_size ? grow_marked(ptr, size, old_size)
                                       : shrink_marked(ptr, size, old_size);
        }
        if (old_size >= LARGE_BYTES && size <= old_size && size >= LARGE_BYTES / 2)
            return refit(ptr, size, old_size);
        if (old_size >= LARGE_BYTES && size <= old_size && pool_has_block(ptr))
            return shrink_to_small(ptr, size);
    }
    if (meter_wants_free())
        meter_report_free(ptr);
    if (meter_expires(size)) {
        if (size > sallocx(ptr, 0))
            return reallocate_slowly(ptr, size,
                                     meter_report(size, size >= LARGE_BYTES) == ROUTE_LARGE);
        /* A buffer that grows by small steps mostly stays where it is, and takes nothing new. */
        meter.countdown += size;
    }
    void *const memory = jemalloc_realloc(ptr, size);
    return memory ? memory : reallocate_slowly(ptr, size, false);
}

void *reallocate_with(void *ptr, size_t size, int flags)
{
    const size_t old_size = sallocx(ptr, 0);
    const bool may_be_large =
        size >= LARGE_BYTES && !(flags & ARENA_FIELD) && alignment_in(flags) <= SMALLEST_PAGE;
    if (size <= old_size || !meter_expires(size) || meter_report(size, may_be_large) != ROUTE_LARGE)
        return jemalloc_rallocx(ptr, size, flags);
    char *const grown = reallocate_slowly(ptr, size, true);
    if (grown && (flags & MALLOCX_ZERO))
        large_clear(grown + old_size, sallocx(grown, 0) - old_size);
    return grown;
}

size_t usable_size(const void *ptr)
{
    return is_purgeable(ptr) ? purgeable_region_size(purgeable_region_of(ptr)) : sallocx(ptr, 0);
}
