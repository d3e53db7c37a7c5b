/*
 * Every allocation function that glibc exports, with its edge cases. One that was left out would
 * hand out glibc's memory, and jemalloc would crash at the free.
 *
 * Only a request that runs the countdown out can need new address space, near enough, so only
 * that one is tried again after a failure. The rest end in a jump to jemalloc.
 */
#include <errno.h>
#include <jemalloc/jemalloc.h>
#include <malloc.h>
#include <purgeable/malloc.h>
#include <stdlib.h>
#include <unistd.h>

#include "control/shim.h"
#include "os/numbers.h"
#include "preload/backend.h"

#define SLOW __attribute__((noinline))

static bool is_purgeable(const void *ptr)
{
    return ((uintptr_t)ptr & PAGE_MASK) == 0 && purgeable_shim_owns(ptr);
}

SLOW static void *malloc_slowly(size_t size)
{
    countdown_report(size);
    void *memory = BACKEND(malloc)(size);
    for (unsigned attempt = 0; !memory && purgeable_shim_failed(size, attempt); attempt++)
        memory = BACKEND(malloc)(size);
    return memory;
}

EXPORT void *malloc(size_t size)
{
    return countdown_expires(size) ? malloc_slowly(size) : BACKEND(malloc)(size);
}

/* jemalloc may call madvise, which fails under mlockall, and free must not change errno. */
static inline void free_keeping_errno(void *ptr)
{
    const int saved = errno;
    BACKEND(free)(ptr);
    errno = saved;
}

SLOW static void free_page_aligned(void *ptr)
{
    if (!ptr)
        return;
    const int saved = errno;
    if (purgeable_shim_owns(ptr))
        purgeable_free(ptr);
    else
        BACKEND(free)(ptr);
    errno = saved;
}

EXPORT void free(void *ptr)
{
    if (__builtin_expect(((uintptr_t)ptr & PAGE_MASK) == 0, 0))
        free_page_aligned(ptr);
    else
        free_keeping_errno(ptr);
}

SLOW static void *calloc_slowly(size_t size)
{
    countdown_report(size);
    void *memory = BACKEND(calloc)(1, size);
    for (unsigned attempt = 0; !memory && purgeable_shim_failed(size, attempt); attempt++)
        memory = BACKEND(calloc)(1, size);
    return memory;
}

EXPORT void *calloc(size_t count, size_t size)
{
    const size_t total = saturating_mul(count, size);
    return countdown_expires(total) ? calloc_slowly(total) : BACKEND(calloc)(1, total);
}

/* A buffer that grows by small steps mostly stays where it is, and only its growth is new. */
SLOW static void *realloc_slowly(void *ptr, size_t size)
{
    const size_t held = sallocx(ptr, 0);
    countdown += size <= held ? size : 0;
    if (size > held)
        countdown_report(size);
    void *memory = BACKEND(realloc)(ptr, size);
    for (unsigned attempt = 0; !memory && purgeable_shim_failed(size, attempt); attempt++)
        memory = BACKEND(realloc)(ptr, size);
    return memory;
}

EXPORT void *realloc(void *ptr, size_t size)
{
    if (!ptr)
        return malloc(size);
    if (size == 0) {
        free(ptr);
        return NULL;
    }
    if (is_purgeable(ptr))
        return purgeable_realloc(ptr, size);
    return countdown_expires(size) ? realloc_slowly(ptr, size) : BACKEND(realloc)(ptr, size);
}

EXPORT void *reallocarray(void *ptr, size_t count, size_t size)
{
    return realloc(ptr, saturating_mul(count, size));
}

EXPORT size_t malloc_usable_size(void *ptr)
{
    if (!ptr)
        return 0;
    return is_purgeable(ptr) ? purgeable_region_size(purgeable_region_of(ptr)) : sallocx(ptr, 0);
}

/* `alignment` is a power of two. */
static void *allocate_aligned(size_t alignment, size_t size)
{
    /* Every size class of 16 bytes or more is aligned to 16. */
    if (alignment <= 16)
        return malloc(max_u64(size, alignment));
    if (countdown_expires(size))
        countdown_report(size);
    const int flags = MALLOCX_LG_ALIGN(__builtin_ctzl(alignment));
    void *memory = mallocx(max_u64(size, 1), flags);
    for (unsigned attempt = 0; !memory && purgeable_shim_failed(max_u64(size, alignment), attempt);
         attempt++)
        memory = mallocx(max_u64(size, 1), flags);
    if (!memory)
        errno = ENOMEM;
    return memory;
}

static bool is_power_of_two(size_t number)
{
    return number != 0 && (number & (number - 1)) == 0;
}

EXPORT int posix_memalign(void **result, size_t alignment, size_t size)
{
    if (!is_power_of_two(alignment) || alignment < sizeof(void *))
        return EINVAL;
    void *const memory = allocate_aligned(alignment, size);
    if (!memory)
        return ENOMEM;
    *result = memory;
    return 0;
}

EXPORT void *aligned_alloc(size_t alignment, size_t size)
{
    if (is_power_of_two(alignment))
        return allocate_aligned(alignment, size);
    errno = EINVAL;
    return NULL;
}

/* glibc rounds an alignment that is no power of two up, and old programs count on it. */
EXPORT void *memalign(size_t alignment, size_t size)
{
    if (alignment > SIZE_MAX / 2 + 1) {
        errno = EINVAL;
        return NULL;
    }
    size_t rounded = 1;
    while (rounded < alignment)
        rounded *= 2;
    return allocate_aligned(rounded, size);
}

EXPORT void *valloc(size_t size)
{
    return allocate_aligned((size_t)getpagesize(), size);
}

EXPORT void *pvalloc(size_t size)
{
    const size_t page = (size_t)getpagesize();
    return allocate_aligned(page, max_u64(saturating_add(size, page - 1) & ~(page - 1), page));
}

/* C23 has these two. The sizes are only hints. */
EXPORT void free_sized(void *ptr, size_t size);
EXPORT void free_aligned_sized(void *ptr, size_t alignment, size_t size);

void free_sized(void *ptr, size_t size)
{
    (void)size;
    free(ptr);
}

void free_aligned_sized(void *ptr, size_t alignment, size_t size)
{
    (void)alignment;
    (void)size;
    free(ptr);
}

ALIAS(cfree, free);
ALIAS(__libc_malloc, malloc);
ALIAS(__libc_free, free);
ALIAS(__libc_calloc, calloc);
ALIAS(__libc_realloc, realloc);
ALIAS(__libc_reallocarray, reallocarray);
ALIAS(__libc_memalign, memalign);
ALIAS(__libc_valloc, valloc);
ALIAS(__libc_pvalloc, pvalloc);
