/* jemalloc's own calls, for programs that find and use them. They are metered as malloc is. */
#include <jemalloc/jemalloc.h>

#include "preload/allocate.h"

EXPORT void *mallocx(size_t size, int flags)
{
    if (meter_expires(size))
        return allocate_slowly(size, flags, true);
    return jemalloc_mallocx(size, flags);
}

EXPORT void *rallocx(void *ptr, size_t size, int flags)
{
    if (flags == 0)
        return reallocate(ptr, size);
    if (size > sallocx(ptr, 0) && meter_expires(size))
        (void)meter_report(size, false);
    return jemalloc_rallocx(ptr, size, flags);
}

EXPORT void dallocx(void *ptr, int flags)
{
    if (meter_wants_free())
        meter_report_free();
    jemalloc_dallocx(ptr, flags);
}

EXPORT void sdallocx(void *ptr, size_t size, int flags)
{
    if (meter_wants_free())
        meter_report_free();
    jemalloc_sdallocx(ptr, size, flags);
}
