/*
 * Fork handlers that are older than an allocator's run while its locks are held, and hang if they
 * call malloc or wait for a thread that does. A library's constructor may register some before the
 * shim's has run.
 */
#include <stdatomic.h>

#include "control/shim.h"
#include "preload/symbols.h"

typedef void handler(void);

extern HIDDEN void *__dso_handle;

/* If its thread key is past the 32nd, jemalloc starts twice, and would take its locks twice. */
static bool is_repeat(handler *prepare)
{
    static handler *_Atomic last;
    return atomic_exchange(&last, prepare) == prepare;
}

/* pthread_atfork is a stub in each program and library that calls this. */
EXPORT int __register_atfork(handler *prepare, handler *parent, handler *child, void *library);

int __register_atfork(handler *prepare, handler *parent, handler *child, void *library)
{
    if (library != __dso_handle)
        purgeable_shim_handle_forks();
    else if (is_repeat(prepare))
        return 0;
    return CALL(__register_atfork, NEXT_REGISTER_ATFORK)(prepare, parent, child, library);
}
