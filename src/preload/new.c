/*
 * C++'s operators new and delete, under their mangled names.
 *
 * A program may replace only the plain or the aligned pair, and count on the array, sized and
 * nothrow forms to call those. So these do, through the dynamic linker. The nothrow forms of new
 * have to catch, which C cannot, and are left to the C++ runtime; it too calls the plain ones.
 */
#include <dlfcn.h>
#include <stdlib.h>

#include "preload/backend.h"

_Static_assert(sizeof(size_t) == sizeof(unsigned long), "the names spell size_t as m");

#define NEW "_Znwm"
#define NEW_ALIGNED "_ZnwmSt11align_val_t"

EXPORT void *new_object(size_t size) __asm__(NEW);
EXPORT void *new_aligned(size_t size, size_t alignment) __asm__(NEW_ALIGNED);
EXPORT void delete_object(void *ptr) __asm__("_ZdlPv");
EXPORT void delete_aligned(void *ptr, size_t alignment) __asm__("_ZdlPvSt11align_val_t");

/* On failure the runtime's own operator takes over: it runs the new-handler, and throws. */
static void *runtime_operator(const char *name)
{
    void *const function = dlsym(RTLD_NEXT, name);
    if (!function)
        abort();
    return function;
}

void *new_object(size_t size)
{
    void *const memory = malloc(size);
    return memory ? memory : ((void *(*)(size_t))runtime_operator(NEW))(size);
}

void *new_aligned(size_t size, size_t alignment)
{
    void *const memory = aligned_alloc(alignment, size);
    return memory ? memory
                  : ((void *(*)(size_t, size_t))runtime_operator(NEW_ALIGNED))(size, alignment);
}

void delete_object(void *ptr)
{
    free(ptr);
}

void delete_aligned(void *ptr, size_t alignment)
{
    (void)alignment;
    free(ptr);
}

#define UNUSED __attribute__((unused))
#define FORWARD(type, name, symbol, parameters, body)                                              \
    EXPORT type name parameters __asm__(symbol);                                                   \
    type name parameters                                                                           \
    {                                                                                              \
        body;                                                                                      \
    }

FORWARD(void *, new_array, "_Znam", (size_t size), return new_object(size))
FORWARD(void *, new_array_aligned, "_ZnamSt11align_val_t", (size_t size, size_t alignment),
        return new_aligned(size, alignment))

FORWARD(void, delete_sized, "_ZdlPvm", (void *ptr, UNUSED size_t size), delete_object(ptr))
FORWARD(void, delete_nothrow, "_ZdlPvRKSt9nothrow_t", (void *ptr, UNUSED const void *tag),
        delete_object(ptr))
FORWARD(void, delete_array, "_ZdaPv", (void *ptr), delete_object(ptr))
FORWARD(void, delete_array_sized, "_ZdaPvm", (void *ptr, UNUSED size_t size), delete_array(ptr))
FORWARD(void, delete_array_nothrow, "_ZdaPvRKSt9nothrow_t", (void *ptr, UNUSED const void *tag),
        delete_array(ptr))

FORWARD(void, delete_aligned_sized, "_ZdlPvmSt11align_val_t",
        (void *ptr, UNUSED size_t size, size_t alignment), delete_aligned(ptr, alignment))
FORWARD(void, delete_aligned_nothrow, "_ZdlPvSt11align_val_tRKSt9nothrow_t",
        (void *ptr, size_t alignment, UNUSED const void *tag), delete_aligned(ptr, alignment))
FORWARD(void, delete_array_aligned, "_ZdaPvSt11align_val_t", (void *ptr, size_t alignment),
        delete_aligned(ptr, alignment))
FORWARD(void, delete_array_aligned_sized, "_ZdaPvmSt11align_val_t",
        (void *ptr, UNUSED size_t size, size_t alignment), delete_array_aligned(ptr, alignment))
FORWARD(void, delete_array_aligned_nothrow, "_ZdaPvSt11align_val_tRKSt9nothrow_t",
        (void *ptr, size_t alignment, UNUSED const void *tag), delete_array_aligned(ptr, alignment))
