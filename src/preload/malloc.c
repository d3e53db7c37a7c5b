/*
 * Every allocation function that glibc exports, with its edge cases. One that was left out would
 * hand out glibc's memory, and jemalloc would crash at the free.
 */
#include <errno.h>
#include <jemalloc/jemalloc.h>
#include <malloc.h>
#include <stdlib.h>
#include <unistd.h>

#include "os/numbers.h"
#include "preload/allocate.h"
#include "preload/symbols.h"

/*
 * A program may build its own malloc and free on the __libc_ names. So, as in glibc, only
 * reallocarray and the sized frees call other functions by their public names.
 */
EXPORT __attribute__((aligned(64))) void *malloc(size_t size)
{
    return allocate(size);
}

EXPORT __attribute__((aligned(64))) void free(void *ptr)
{
    deallocate(ptr);
}

EXPORT void *calloc(size_t count, size_t size)
{
    const size_t total = saturating_mul(count, size);
    if (meter_expires(total))
        return allocate_slowly(total, MALLOCX_ZERO, true);
    return purgeable_is_in_use() ? allocate_slowly(total, MALLOCX_ZERO, false)
                                 : jemalloc_calloc(1, total);
}

EXPORT void *realloc(void *ptr, size_t size)
{
    if (!ptr)
        return allocate(size);
    if (size > 0)
        return reallocate(ptr, size);
    deallocate(ptr);
    return NULL;
}

EXPORT void *reallocarray(void *ptr, size_t count, size_t size)
{
    return CALL(realloc, PUBLIC_REALLOC)(ptr, saturating_mul(count, size));
}

EXPORT size_t malloc_usable_size(void *ptr)
{
    return ptr ? usable_size(ptr) : 0;
}

/* `alignment` is a power of two. */
static void *allocate_aligned(size_t alignment, size_t size)
{
    /* Every size class of 16 bytes or more is aligned to 16. */
    if (alignment <= 16)
        return allocate(max_u64(size, alignment));
    return allocate_slowly(size, MALLOCX_LG_ALIGN(__builtin_ctzl(alignment)), meter_expires(size));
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
    CALL(free, PUBLIC_FREE)(ptr);
}

void free_aligned_sized(void *ptr, size_t alignment, size_t size)
{
    (void)alignment;
    (void)size;
    CALL(free, PUBLIC_FREE)(ptr);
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
