/* jemalloc's own calls, for programs that find and use them. They are metered as malloc is. */
#include <jemalloc/jemalloc.h>

#include <string.h>

#include "keeper/crowd.h"
#include "preload/allocate.h"

EXPORT void *mallocx(size_t size, int flags)
{
    if (meter_expires(size))
        return allocate_slowly(size, flags, true);
    return jemalloc_mallocx(size, flags);
}

EXPORT void *rallocx(void *ptr, size_t size, int flags)
{
    return reallocate_with(ptr, size, flags);
}

EXPORT void dallocx(void *ptr, int flags)
{
    if (meter_wants_free())
        meter_report_free(ptr);
    jemalloc_dallocx(ptr, flags);
}

EXPORT void sdallocx(void *ptr, size_t size, int flags)
{
    if (meter_wants_free())
        meter_report_free(ptr);
    jemalloc_sdallocx(ptr, size, flags);
}

/*
 * A program must flush every cache that has held an arena's blocks before it resets or destroys
 * that arena, and it does not know of the shim's. Both commands take no argument.
 */
EXPORT int mallctl(const char *name, void *old, size_t *old_size, void *value, size_t size)
{
    const char *const last = old || value ? NULL : strrchr(name, '.');
    if (last && (strcmp(last, ".reset") == 0 || strcmp(last, ".destroy") == 0))
        crowd_flush(true);
    return jemalloc_mallctl(name, old, old_size, value, size);
}

/* Whether a key of three parts is that of the named command, for any arena. True if in doubt. */
static bool is_command(const size_t *key, const char *name)
{
    size_t named[3];
    return mallctlnametomib(name, named, &(size_t){COUNT_OF(named)}) != 0 ||
           (key[0] == named[0] && key[2] == named[2]);
}

EXPORT int mallctlbymib(const size_t *key, size_t length, void *old, size_t *old_size, void *value,
                        size_t size)
{
    if (!old && !value && length == 3 &&
        (is_command(key, "arena.0.reset") || is_command(key, "arena.0.destroy")))
        crowd_flush(true);
    return jemalloc_mallctlbymib(key, length, old, old_size, value, size);
}
