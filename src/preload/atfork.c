/*
 * Our fork handlers must be the oldest, and our thread keys among the first 32:
 *
 *   - Older handlers would run while the allocator's locks are held, and hang if they call malloc
 *     or wait for a thread that does.
 *   - glibc calls calloc when a thread first sets a later key, which jemalloc does not survive.
 *
 * Other constructors may run before the shim's, so each call that takes such a place lets ours go
 * first. Linking with -z initfirst would not do: glibc honours that for only one library.
 */
#include <pthread.h>
#include <threads.h>

#include "keeper/gate.h"
#include "keeper/keeper.h"
#include "preload/symbols.h"

typedef void handler(void);

/* pthread_atfork is a stub in each program and library that calls this. */
EXPORT int __register_atfork(handler *prepare, handler *parent, handler *child, void *library);

int __register_atfork(handler *prepare, handler *parent, handler *child, void *library)
{
    keeper_register();
    __typeof__(__register_atfork) *const next = CALL(__register_atfork, NEXT_REGISTER_ATFORK);
    gate_enter();
    const int error = next(prepare, parent, child, library);
    gate_leave();
    return error;
}

/*
 * A weak reference gets no stub, and comes here. So do the shim's own calls. The handlers belong to
 * no library, so exit does not remove them.
 */
EXPORT int pthread_atfork(handler *prepare, handler *parent, handler *child)
{
    return __register_atfork(prepare, parent, child, NULL);
}

EXPORT int pthread_key_create(pthread_key_t *key, void (*destructor)(void *))
{
    keeper_register();
    return __pthread_key_create(key, destructor);
}

EXPORT int tss_create(tss_t *key, tss_dtor_t destructor)
{
    return pthread_key_create(key, destructor) == 0 ? thrd_success : thrd_error;
}
