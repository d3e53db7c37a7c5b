/*
 * The frame of the test programs. Each holds scenarios, and runs the one that its argument names.
 * It first prints which file its mallinfo2 comes from, which shows whether the shim is loaded.
 */
#ifndef PRELOAD_SCENARIO_H
#define PRELOAD_SCENARIO_H

#include <errno.h>
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/types.h>
#include <unistd.h>

#include "support/support.h"

#ifdef __cplusplus
extern "C" {
#endif

#define SCENARIO(name)                                                                             \
    static void name(void);                                                                        \
    __attribute__((constructor)) static void add_##name(void)                                      \
    {                                                                                              \
        scenario_add(#name, name);                                                                 \
    }                                                                                              \
    static void name(void)

void scenario_add(const char *name, void (*run)(void));

/* Ends a scenario that cannot run on this machine. */
__attribute__((noreturn)) void skip(const char *reason);

/* Whether the definition of `symbol` that the program sees is in a file with `name` in its path. */
bool comes_from(const char *symbol, const char *name);

/* A block from malloc with every page written. */
char *touched(size_t size);

/* So many touched bytes, in blocks that lead to each other. */
void *chain_of(size_t bytes, size_t block_size);
void free_chain(void *chain);

/* Makes such a chain, and frees it. */
void spike_in(size_t bytes, size_t block_size);

/* The same in blocks of 256 KiB. */
void spike(size_t bytes);

uint64_t page_faults(void);

/* jemalloc's, which may be larger than the kernel's. */
size_t heap_page_size(void);

/* From here on, any system call but those of plain jemalloc kills the process. */
void confine(void);

/* For scenarios in which what is not touched must not become resident. */
void refuse_huge_pages(void);

#define LARGE_HEAP (40 * MIB)

/* Makes the heap count as large, without touching memory. */
void enlarge_heap(void);

/* As enlarge_heap, and waits until the library's thread is watching. */
void start_reclaimer(void);

/* Starts a thread that crosses a low threshold again and again, until the process ends. */
void keep_reclaiming(void);

uint64_t thread_count(void);

/* The id of the thread that watches memory, or 0. */
pid_t library_thread(void);

/* The bytes that the kernel may take, after MADV_FREE. */
uint64_t lazy_free_bytes(void);

/* Waits for the child, and returns whether it exited with 0. */
bool succeeds(pid_t child);

/* Skips the scenario if this machine lets no process make a user namespace. */
void need_user_namespaces(void);

#ifdef __cplusplus
}
#endif

#endif
