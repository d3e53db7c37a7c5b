/* A program whose jemalloc says that its pages are 16 times as large, as Debian's are on arm64. */
#include <dlfcn.h>
#include <jemalloc/jemalloc.h>

#include "scenario.h"

static size_t scale = 1;

int mallctl(const char *name, void *old, size_t *old_size, void *value, size_t size)
{
    const int result =
        ((__typeof__(mallctl) *)dlsym(RTLD_NEXT, "mallctl"))(name, old, old_size, value, size);
    if (result == 0 && strcmp(name, "arenas.page") == 0)
        *(size_t *)old *= scale;
    return result;
}

SCENARIO(heap_is_counted_in_jemallocs_pages)
{
    spike(4 * MIB);
    const uint64_t kept = statistic("heap_kept_bytes");
    scale = 16;
    REQUIRE(kept >= 4 * MIB && statistic("heap_kept_bytes") >= 16 * (4 * MIB));
}
