/*
 * C++'s operators new and delete, under their mangled names. Every form is here: one that was left
 * out could come from another allocator that the program links, and meet our delete.
 *
 * A program may replace only the plain or the aligned pair, and count on the array, sized and
 * nothrow forms to call those. So these do.
 *
 * The shim does not load the C++ runtime. It finds the program's when it has to throw or to catch.
 */
#include "preload/new.h"

#include <dlfcn.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "keeper/kernel.h"
#include "os/numbers.h"
#include "preload/symbols.h"

#define NOTHROW "RKSt9nothrow_t"
#define GET_NEW_HANDLER "_ZSt15get_new_handlerv"
#define THROW_BAD_ALLOC "_ZSt17__throw_bad_allocv"
#define GNU_RUNTIME "libstdc++.so.6"
#define UNUSED __attribute__((unused))

typedef void new_handler(void);

/* These make a program with the runtime linked in export them. They are NULL in a C program. */
__attribute__((weak)) new_handler *get_new_handler(void) __asm__(GET_NEW_HANDLER);
__attribute__((weak)) void throw_bad_alloc(void) __asm__(THROW_BAD_ALLOC);

/* A runtime that is loaded late allocates a thread's data at its first throw, and the loader aborts
 * if it cannot. These addresses are given up for that. */
#define RESERVE_BYTES (4 * MIB)
static void *_Atomic reserve;

void operators_expect_runtime(void)
{
    void *none = NULL;
    if (get_new_handler || atomic_load(&reserve))
        return;
    void *const mapped = kernel_mmap(NULL, RESERVE_BYTES, PROT_READ | PROT_WRITE,
                                     MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (mapped != MAP_FAILED && !atomic_compare_exchange_strong(&reserve, &none, mapped))
        kernel_unmap(mapped, RESERVE_BYTES);
}

static void spend_reserve(void)
{
    void *const mapped = atomic_exchange(&reserve, NULL);
    if (mapped)
        kernel_unmap(mapped, RESERVE_BYTES);
}

/* The handle is never closed. */
static void *open_library(const char *name, int flags)
{
    return CALL(dlopen, NEXT_DLOPEN)(name, RTLD_LAZY | flags);
}

/* The library that holds the address. */
static void *library_at(const void *address)
{
    Dl_info info;
    return address && dladdr(address, &info) ? open_library(info.dli_fname, RTLD_NOLOAD) : NULL;
}

static void *function_in(void *library, const char *name)
{
    return library ? dlsym(library, name) : NULL;
}

/* In a C program, only the plug-in that is calling may have the runtime in its scope. */
static void *runtime_function(const char *name, const void *caller)
{
    void *function = dlsym(RTLD_DEFAULT, name);
    if (!function)
        function = function_in(library_at(caller), name);
    static const char *const runtimes[] = {GNU_RUNTIME, "libc++.so.1"};
    for (size_t i = 0; !function && i < COUNT_OF(runtimes); i++)
        function = function_in(open_library(runtimes[i], RTLD_NOLOAD), name);
    return function;
}

static new_handler *current_handler(const void *caller)
{
    new_handler *(*const get)(void) =
        get_new_handler ? (void *)get_new_handler : runtime_function(GET_NEW_HANDLER, caller);
    return get ? get() : NULL;
}

/* An operator in the runtime itself, where ours or another allocator's would hide it; or NULL. */
static void *runtime_operator(const char *name, const void *caller)
{
    void *const runtime = library_at(runtime_function(GET_NEW_HANDLER, caller));
    void *const function = function_in(runtime, name);
    return function && library_at(function) == runtime ? function : NULL;
}

/*
 * A runtime that is linked in may have left the function for this out. Its own new then throws when
 * it is asked for the impossible. Failing that, another runtime's exception is caught too.
 */
__attribute__((noreturn)) static void give_up(const void *caller)
{
    void (*raise_it)(void) =
        throw_bad_alloc ? (void *)throw_bad_alloc : runtime_function(THROW_BAD_ALLOC, caller);
    void *(*const its_new)(size_t) = raise_it ? NULL : runtime_operator(NAME_NEW, caller);
    if (its_new)
        (void)its_new(SIZE_MAX);
    if (!raise_it)
        raise_it = function_in(open_library(GNU_RUNTIME, 0), THROW_BAD_ALLOC);
    if (raise_it)
        raise_it();
    abort();
}

/* `alignment` is 0 for the forms that have none. */
static void *try_allocate(size_t size, size_t alignment)
{
    return alignment ? CALL(aligned_alloc, PUBLIC_ALIGNED_ALLOC)(alignment, size)
                     : CALL(malloc, PUBLIC_MALLOC)(size);
}

__attribute__((noinline)) static void *insist(size_t size, size_t alignment, const void *caller)
{
    spend_reserve();
    for (new_handler *handler; (handler = current_handler(caller));) {
        handler();
        void *const memory = try_allocate(size, alignment);
        if (memory)
            return memory;
    }
    give_up(caller);
}

#define OPERATOR(type, name, symbol, parameters)                                                   \
    EXPORT type name parameters __asm__(symbol);                                                   \
    type name parameters

/* The address of this very definition, whatever the program has replaced it with. */
#define OWN(name, symbol) static __typeof__(name) own_##name __attribute__((alias(symbol)))

OPERATOR(void *, new_object, NAME_NEW, (size_t size))
{
    void *const memory = try_allocate(size, 0);
    return memory ? memory : insist(size, 0, __builtin_return_address(0));
}

OPERATOR(void *, new_aligned, NAME_NEW ALIGNED, (size_t size, size_t alignment))
{
    void *const memory = try_allocate(size, alignment);
    return memory ? memory : insist(size, alignment, __builtin_return_address(0));
}

OPERATOR(void *, new_array, NAME_NEW_ARRAY, (size_t size))
{
    return CALL(new_object, PUBLIC_NEW)(size);
}

OPERATOR(void *, new_array_aligned, NAME_NEW_ARRAY ALIGNED, (size_t size, size_t alignment))
{
    return CALL(new_aligned, PUBLIC_NEW_ALIGNED)(size, alignment);
}

OWN(new_object, NAME_NEW);
OWN(new_aligned, NAME_NEW ALIGNED);
OWN(new_array, NAME_NEW_ARRAY);
OWN(new_array_aligned, NAME_NEW_ARRAY ALIGNED);

/* A nothrow form, and the throwing form that it stands for. */
struct form {
    const char *name;
    enum symbol throwing;
    void *_Atomic in_runtime;
};

static bool is_replaced(const struct form *form, size_t alignment)
{
    if (alignment)
        return CALL(new_aligned, PUBLIC_NEW_ALIGNED) != own_new_aligned ||
               (form->throwing == PUBLIC_NEW_ARRAY_ALIGNED &&
                CALL(new_aligned, form->throwing) != own_new_array_aligned);
    return CALL(new_object, PUBLIC_NEW) != own_new_object ||
           (form->throwing == PUBLIC_NEW_ARRAY &&
            CALL(new_object, form->throwing) != own_new_array);
}

/*
 * A handler, or the program's own new, may throw, and C cannot catch. The runtime's nothrow form
 * does just that around the throwing one.
 */
static void *allocate_quietly(struct form *form, size_t size, size_t alignment, const void *tag,
                              const void *caller)
{
    const bool replaced = is_replaced(form, alignment);
    if (!replaced) {
        void *const memory = try_allocate(size, alignment);
        if (memory || !current_handler(caller))
            return memory;
    }
    /* Each plug-in may have a runtime of its own, but a program's own new makes this path hot. */
    void *function = replaced ? atomic_load(&form->in_runtime) : NULL;
    if (!function) {
        function = runtime_operator(form->name, caller);
        if (!function)
            function = function_in(open_library(GNU_RUNTIME, 0), form->name);
        /* With no runtime to be had, the throwing form is the nearest thing. */
        if (!function)
            function = form;
        atomic_store(&form->in_runtime, function);
    }
    if (function == form)
        return alignment ? CALL(new_aligned, form->throwing)(size, alignment)
                         : CALL(new_object, form->throwing)(size);
    return alignment ? ((void *(*)(size_t, size_t, const void *))function)(size, alignment, tag)
                     : ((void *(*)(size_t, const void *))function)(size, tag);
}

#define NOTHROW_FORM(name, symbol, throwing_form, parameters, alignment)                           \
    OPERATOR(void *, name, symbol NOTHROW, parameters)                                             \
    {                                                                                              \
        static struct form form = {symbol NOTHROW, throwing_form, NULL};                           \
        return allocate_quietly(&form, size, alignment, tag, __builtin_return_address(0));         \
    }

NOTHROW_FORM(new_nothrow, NAME_NEW, PUBLIC_NEW, (size_t size, const void *tag), 0)
NOTHROW_FORM(new_array_nothrow, NAME_NEW_ARRAY, PUBLIC_NEW_ARRAY, (size_t size, const void *tag), 0)
NOTHROW_FORM(new_aligned_nothrow, NAME_NEW ALIGNED, PUBLIC_NEW_ALIGNED,
             (size_t size, size_t alignment, const void *tag), alignment)
NOTHROW_FORM(new_array_aligned_nothrow, NAME_NEW_ARRAY ALIGNED, PUBLIC_NEW_ARRAY_ALIGNED,
             (size_t size, size_t alignment, const void *tag), alignment)

#define DELETE(name, symbol, target, ...)                                                          \
    OPERATOR(void, name, symbol, (__VA_ARGS__))                                                    \
    {                                                                                              \
        CALL(free, target)(ptr);                                                                   \
    }

DELETE(delete_object, NAME_DELETE, PUBLIC_FREE, void *ptr)
DELETE(delete_sized, NAME_DELETE "m", PUBLIC_DELETE, void *ptr, UNUSED size_t size)
DELETE(delete_nothrow, NAME_DELETE NOTHROW, PUBLIC_DELETE, void *ptr, UNUSED const void *tag)
DELETE(delete_array, NAME_DELETE_ARRAY, PUBLIC_DELETE, void *ptr)
DELETE(delete_array_sized, NAME_DELETE_ARRAY "m", PUBLIC_DELETE_ARRAY, void *ptr,
       UNUSED size_t size)
DELETE(delete_array_nothrow, NAME_DELETE_ARRAY NOTHROW, PUBLIC_DELETE_ARRAY, void *ptr,
       UNUSED const void *tag)
DELETE(delete_aligned, NAME_DELETE ALIGNED, PUBLIC_FREE, void *ptr, UNUSED size_t alignment)

#define DELETE_ALIGNED(name, symbol, target, ...)                                                  \
    OPERATOR(void, name, symbol, (__VA_ARGS__))                                                    \
    {                                                                                              \
        CALL(delete_aligned, target)(ptr, alignment);                                              \
    }

DELETE_ALIGNED(delete_aligned_sized, NAME_DELETE "m" ALIGNED, PUBLIC_DELETE_ALIGNED, void *ptr,
               UNUSED size_t size, size_t alignment)
DELETE_ALIGNED(delete_aligned_nothrow, NAME_DELETE ALIGNED NOTHROW, PUBLIC_DELETE_ALIGNED,
               void *ptr, size_t alignment, UNUSED const void *tag)
DELETE_ALIGNED(delete_array_aligned, NAME_DELETE_ARRAY ALIGNED, PUBLIC_DELETE_ALIGNED, void *ptr,
               size_t alignment)
DELETE_ALIGNED(delete_array_aligned_sized, NAME_DELETE_ARRAY "m" ALIGNED,
               PUBLIC_DELETE_ARRAY_ALIGNED, void *ptr, UNUSED size_t size, size_t alignment)
DELETE_ALIGNED(delete_array_aligned_nothrow, NAME_DELETE_ARRAY ALIGNED NOTHROW,
               PUBLIC_DELETE_ARRAY_ALIGNED, void *ptr, size_t alignment, UNUSED const void *tag)
