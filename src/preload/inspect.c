/* glibc's calls for looking at the heap and trimming it, answered for jemalloc's heap. */
#include <errno.h>
#include <limits.h>
#include <malloc.h>
#include <stdio.h>

#include "control/shim.h"
#include "os/numbers.h"
#include "preload/symbols.h"

static struct heap_usage measure(void)
{
    struct heap_usage usage;
    purgeable_shim_measure(&usage);
    return usage;
}

EXPORT int malloc_trim(size_t pad)
{
    (void)pad;
    return purgeable_shim_trim();
}

/* jemalloc has no separate kind of mapped block, so everything is reported as the arena. */
static struct mallinfo2 describe(void)
{
    const struct heap_usage usage = measure();
    const size_t held = usage.active + usage.kept;
    return (struct mallinfo2){.arena = held,
                              .uordblks = usage.allocated,
                              .fordblks = saturating_sub(held, usage.allocated),
                              .keepcost = usage.kept};
}

EXPORT struct mallinfo2 mallinfo2(void)
{
    return describe();
}

static int narrow(size_t bytes)
{
    return (int)min_u64(bytes, INT_MAX);
}

EXPORT struct mallinfo mallinfo(void)
{
    const struct mallinfo2 wide = describe();
    return (struct mallinfo){.arena = narrow(wide.arena),
                             .uordblks = narrow(wide.uordblks),
                             .fordblks = narrow(wide.fordblks),
                             .keepcost = narrow(wide.keepcost)};
}

/* Its parameters tune glibc's own allocator. Programs treat a refusal as an error. */
EXPORT int mallopt(int parameter, int value)
{
    (void)parameter;
    (void)value;
    return 1;
}

EXPORT void malloc_stats(void)
{
    const struct mallinfo2 info = describe();
    (void)fprintf(stderr,
                  "Total (incl. mmap):\nsystem bytes     = %10zu\nin use bytes     = %10zu\n",
                  info.arena, info.uordblks);
}

EXPORT int malloc_info(int options, FILE *stream)
{
    if (options != 0) {
        errno = EINVAL;
        return -1;
    }
    const struct mallinfo2 info = describe();
    const int written = fprintf(stream,
                                "<malloc version=\"1\">\n"
                                "<total type=\"rest\" count=\"0\" size=\"%zu\"/>\n"
                                "<system type=\"current\" size=\"%zu\"/>\n"
                                "</malloc>\n",
                                info.fordblks, info.arena);
    return written < 0 ? -1 : 0;
}

ALIAS(__libc_mallinfo, mallinfo);
ALIAS(__libc_mallopt, mallopt);
