/*
 * The shim's own jemalloc. It is linked in, since the shared one loads libstdc++ into every
 * process, which doubles the time to start a small one. The build puts `jemalloc_` before the name
 * of each function that the shim wraps. The others, such as nallocx, are exported as they are, so
 * a program that links the shared jemalloc still has one heap.
 */
#ifndef KEEPER_BACKEND_H
#define KEEPER_BACKEND_H

#include <stdbool.h>
#include <stddef.h>

#include "os/sync.h"

#define EXPORT __attribute__((visibility("default")))
#define HIDDEN __attribute__((visibility("hidden")))

HIDDEN void *jemalloc_malloc(size_t size);
HIDDEN void *jemalloc_calloc(size_t count, size_t size);
HIDDEN void *jemalloc_realloc(void *ptr, size_t size);
HIDDEN void jemalloc_free(void *ptr);
HIDDEN void *jemalloc_mallocx(size_t size, int flags);
HIDDEN void *jemalloc_rallocx(void *ptr, size_t size, int flags);
HIDDEN void jemalloc_dallocx(void *ptr, int flags);
HIDDEN void jemalloc_sdallocx(void *ptr, size_t size, int flags);
HIDDEN int jemalloc_mallctl(const char *name, void *old, size_t *old_size, void *value,
                            size_t size);
HIDDEN int jemalloc_mallctlbymib(const size_t *key, size_t length, void *old, size_t *old_size,
                                 void *value, size_t size);

/* Chooses jemalloc's options, and has it read them. */
void backend_start(void);

/*
 * As sallocx, but jemalloc does not take the thread on. `block` starts on a page, and the size
 * includes any padding after it.
 */
size_t backend_block_size(const void *block);

/*
 * Makes the last of the keys that can be set without calloc. Destructors run in the order of their
 * keys, so this one's still runs if an earlier one first uses the heap in the last round. A thread
 * that has set a later key has used the heap already.
 */
int backend_make_late_key(pthread_key_t *key, void (*destructor)(void *));

/* Makes the thread key that jemalloc gets when it starts. May be repeated. */
void backend_reserve_key(void);

/* Runs jemalloc's fork handlers, which it does not register itself. */
void backend_fork(enum fork_phase phase);

/* jemalloc calls these in place of pthread_key_create and pthread_atfork, once each. */
HIDDEN int backend_key_create(pthread_key_t *key, void (*destructor)(void *));
HIDDEN int backend_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void));

/* glibc's pthread_key_create, by a name that the shim does not interpose. */
int __pthread_key_create(pthread_key_t *key, void (*destructor)(void *));

/* Whether the user has asked for guard pages, which work only with jemalloc's own hooks. */
bool backend_has_guards(void);

#endif
