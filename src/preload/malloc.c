/*
 * Every allocation function that glibc exports, with its edge cases. One that was left out would
 * hand out glibc's memory, and jemalloc would crash at the free.
 *
 * malloc and free each end in one jump, because a call and a test after it would cost a third
 * more. They jump straight to jemalloc until the process first uses purgeable memory. From then
 * on free has to look for purgeable pointers, and a failed malloc has something to discard.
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

/* Purgeable memory starts on a page, which spares most pointers a look-up. */
#define SMALLEST_PAGE 4096

static bool is_purgeable(const void *ptr)
{
    return (uintptr_t)ptr % SMALLEST_PAGE == 0 && purgeable_shim_owns(ptr);
}

static void *malloc_carefully(size_t size)
{
    void *memory = BACKEND(malloc)(size);
    for (unsigned attempt = 0; !memory && purgeable_shim_failed(size, attempt); attempt++)
        memory = BACKEND(malloc)(size);
    return memory;
}

static void free_carefully(void *ptr)
{
    if (is_purgeable(ptr))
        purgeable_free(ptr);
    else
        BACKEND(free)(ptr);
}

static void *(*_Atomic malloc_route)(size_t size) = malloc_carefully;
static void (*_Atomic free_route)(void *ptr) = free_carefully;

static void route(bool carefully)
{
    atomic_store(&malloc_route, carefully ? malloc_carefully : BACKEND(malloc));
    atomic_store(&free_route, carefully ? free_carefully : BACKEND(free));
}

__attribute__((constructor)) static void attach(void)
{
    const int saved = errno;
    backend_resolve();
    purgeable_shim_attach(route);
    errno = saved;
}

__attribute__((noinline)) static void *malloc_slowly(size_t size)
{
    countdown_report(size);
    return malloc_carefully(size);
}

/* Relaxed, here and below: whatever hands a purgeable pointer over also orders the new route. */
static inline void *allocate(size_t size)
{
    if (countdown_expires(size))
        return malloc_slowly(size);
    return atomic_load_explicit(&malloc_route, memory_order_relaxed)(size);
}

static inline void deallocate(void *ptr)
{
    atomic_load_explicit(&free_route, memory_order_relaxed)(ptr);
}

/*
 * A program may build its own malloc and free on the __libc_ names. So, as in glibc, only
 * reallocarray and the sized frees call other functions by their public names.
 */
EXPORT void *malloc(size_t size)
{
    return allocate(size);
}

EXPORT void free(void *ptr)
{
    deallocate(ptr);
}

EXPORT void *calloc(size_t count, size_t size)
{
    const size_t total = saturating_mul(count, size);
    if (countdown_expires(total))
        countdown_report(total);
    void *memory = BACKEND(calloc)(1, total);
    for (unsigned attempt = 0; !memory && purgeable_shim_failed(total, attempt); attempt++)
        memory = BACKEND(calloc)(1, total);
    return memory;
}

/* A buffer that grows by small steps mostly stays where it is, and that takes nothing new. */
static void count_resize(const void *ptr, size_t size)
{
    if (!countdown_expires(size))
        return;
    if (size > sallocx(ptr, 0))
        countdown_report(size);
    else
        countdown += size;
}

EXPORT void *realloc(void *ptr, size_t size)
{
    if (!ptr)
        return allocate(size);
    if (size == 0) {
        deallocate(ptr);
        return NULL;
    }
    if (is_purgeable(ptr))
        return purgeable_realloc(ptr, size);
    count_resize(ptr, size);
    void *memory = BACKEND(realloc)(ptr, size);
    for (unsigned attempt = 0; !memory && purgeable_shim_failed(size, attempt); attempt++)
        memory = BACKEND(realloc)(ptr, size);
    /* jemalloc's realloc fails without saying why. */
    if (!memory)
        errno = ENOMEM;
    return memory;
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
        return allocate(max_u64(size, alignment));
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
