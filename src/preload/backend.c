#include "preload/backend.h"

#include <dlfcn.h>
#include <errno.h>
#include <jemalloc/jemalloc.h>
#include <stdlib.h>
#include <string.h>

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
void backend_prepare(void)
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
    backend_prepare();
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

__attribute__((constructor)) static void attach(void)
{
    const int saved = errno;
    backend_prepare();
    void *const jemalloc = dlopen("libjemalloc.so.2", RTLD_LAZY | RTLD_NOLOAD);
    /* If the program brings a jemalloc of its own, mallocx is that one's, and must stay the only
     * way in. */
    if (jemalloc && dlsym(jemalloc, "mallocx") == (void *)mallocx) {
        atomic_store(&backend.malloc, (void *(*)(size_t))dlsym(jemalloc, "malloc"));
        atomic_store(&backend.free, (void (*)(void *))dlsym(jemalloc, "free"));
        atomic_store(&backend.calloc, (void *(*)(size_t, size_t))dlsym(jemalloc, "calloc"));
        atomic_store(&backend.realloc, (void *(*)(void *, size_t))dlsym(jemalloc, "realloc"));
    }
    purgeable_shim_attach();
    errno = saved;
}
