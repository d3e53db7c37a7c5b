#include "preload/backend.h"

#include <dlfcn.h>
#include <errno.h>
#include <jemalloc/jemalloc.h>
#include <link.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/parse.h"
#include "control/shim.h"

/* Each thread can be this far past the threshold before the library hears of it. */
#define COUNTDOWN_BYTES ((size_t)256 * 1024)

/* jemalloc reads this first and MALLOC_CONF last, so the user's options win. */
EXPORT const char *malloc_conf = HEAP_OPTIONS;

THREAD_LOCAL size_t countdown;

/*
 * jemalloc fixes its use of huge pages when it starts, which is before the library has read its
 * settings: libstdc++, which jemalloc loads, calls malloc from its own constructor.
 */
static void choose_options(void)
{
    static atomic_flag done = ATOMIC_FLAG_INIT;
    if (atomic_flag_test_and_set(&done))
        return;
    const char *const huge_pages = secure_getenv("PURGEABLE_HEAP_HUGE_PAGES");
    if (huge_pages && parse_on(slice_trim(huge_pages)) && malloc_conf &&
        strcmp(malloc_conf, HEAP_OPTIONS) == 0)
        malloc_conf = HEAP_OPTIONS ",thp:always";
}

void countdown_report(size_t size)
{
    /* The subtraction has wrapped, so this is the request plus all that came before it. */
    const size_t spent = size > SIZE_MAX / 2 ? size : COUNTDOWN_BYTES - countdown;
    countdown = COUNTDOWN_BYTES;
    choose_options();
    purgeable_shim_allocating(spent);
}

static void *checked(void *memory)
{
    if (!memory)
        errno = ENOMEM;
    return memory;
}

static void *early_malloc(size_t size)
{
    return checked(mallocx(size ? size : 1, 0));
}

static void early_free(void *ptr)
{
    if (ptr)
        dallocx(ptr, 0);
}

/* The shim has checked the product. */
static void *early_calloc(size_t count, size_t size)
{
    return checked(mallocx(count && size ? count * size : 1, MALLOCX_ZERO));
}

/* The shim has dealt with NULL and 0. */
static void *early_realloc(void *ptr, size_t size)
{
    return checked(rallocx(ptr, size, 0));
}

struct backend backend = {early_malloc, early_free, early_calloc, early_realloc};

static int (*_Atomic next_madvise)(void *start, size_t size, int advice);
static struct link_map *_Atomic jemalloc_map;

/*
 * free must not change errno, but jemalloc calls madvise from it, which fails on pages under
 * mlock. Saving errno around every free would cost a tenth of the time of a malloc and free, so
 * it is put back here instead, for jemalloc's calls alone. Its code lies below its dynamic section.
 */
EXPORT int madvise(void *start, size_t size, int advice)
{
    const int saved = errno;
    int (*const next)(void *, size_t, int) = atomic_load(&next_madvise);
    const int result =
        next ? next(start, size, advice) : (int)syscall(SYS_madvise, start, size, advice);
    const struct link_map *const map = atomic_load(&jemalloc_map);
    const uintptr_t caller = (uintptr_t)__builtin_return_address(0);
    if (map && caller >= map->l_addr && caller < (uintptr_t)map->l_ld)
        errno = saved;
    return result;
}

void backend_resolve(void)
{
    atomic_store(&next_madvise, (int (*)(void *, size_t, int))dlsym(RTLD_NEXT, "madvise"));
    choose_options();
    void *const jemalloc = dlopen("libjemalloc.so.2", RTLD_LAZY | RTLD_NOLOAD);
    /* If the program brings a jemalloc of its own, mallocx is that one's, and must stay the only
     * way in. */
    if (jemalloc && dlsym(jemalloc, "mallocx") == (void *)mallocx) {
        atomic_store(&backend.malloc, (void *(*)(size_t))dlsym(jemalloc, "malloc"));
        atomic_store(&backend.free, (void (*)(void *))dlsym(jemalloc, "free"));
        atomic_store(&backend.calloc, (void *(*)(size_t, size_t))dlsym(jemalloc, "calloc"));
        atomic_store(&backend.realloc, (void *(*)(void *, size_t))dlsym(jemalloc, "realloc"));
        struct link_map *map;
        if (dlinfo(jemalloc, RTLD_DI_LINKMAP, &map) == 0)
            atomic_store(&jemalloc_map, map);
    }
}
