/*
 * jemalloc, if the process has one. The library does not depend on it: a second allocator would
 * bring its operator new and its sdallocx into a program whose malloc is another's, and it needs
 * more static TLS than dlopen can give. So these symbols are weak, and may be called only if
 * jemalloc_is_allocator says so.
 */
#ifndef HEAP_JEMALLOC_H
#define HEAP_JEMALLOC_H

#include "heap/mallctl.h"

#pragma weak mallctl
#pragma weak mallocx
#pragma weak dallocx

/*
 * Whether malloc leads to the jemalloc that these symbols do. The first call may call malloc, so
 * the constructor makes it, under no lock.
 */
bool jemalloc_is_allocator(void);

/* mallocx and dallocx for a caller that holds locks. The shim's would come back to reclaim. */
void *jemalloc_allocate_unmetered(size_t size, int flags);
void jemalloc_free_unmetered(void *ptr, int flags);

#endif
