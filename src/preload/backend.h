/*
 * The way from the shim to jemalloc. Depending on jemalloc does not make its malloc the next one
 * in line, and mallocx is half as fast, so the four hot functions are looked up in it by name.
 * Until the constructor has done that, stand-ins built on mallocx serve the same heap.
 */
#ifndef PRELOAD_BACKEND_H
#define PRELOAD_BACKEND_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "os/sync.h"

#define EXPORT __attribute__((visibility("default")))
#define HIDDEN __attribute__((visibility("hidden")))

/* Exports `target`, which this file defines, under a second name. */
#define ALIAS(name, target) __asm__(".globl " #name "\n.set " #name ", " #target)

struct backend {
    void *(*_Atomic malloc)(size_t size);
    void (*_Atomic free)(void *ptr);
    void *(*_Atomic calloc)(size_t count, size_t size);
    void *(*_Atomic realloc)(void *ptr, size_t size);
};

extern HIDDEN struct backend backend;

/* Relaxed: the old and the new function both work, whenever the change is seen. */
#define BACKEND(function) atomic_load_explicit(&backend.function, memory_order_relaxed)

/* Replaces the stand-ins. Called once, from the constructor. */
void backend_resolve(void);

/* Bytes that this thread may still ask for before it reports to the library. */
extern THREAD_LOCAL size_t countdown;

/* Reports to the library, which may reclaim, and winds the countdown up again. */
void countdown_report(size_t size);

/* Counts a request, and returns true if it must be reported first. */
static inline bool countdown_expires(size_t size)
{
    return __builtin_expect(__builtin_sub_overflow(countdown, size, &countdown), 0);
}

#endif
