#include "keeper/backend.h"

#include <sched.h>
#include <stdlib.h>
#include <string.h>

#include "base/parse.h"
#include "keeper/arenas.h"
#include "os/numbers.h"

#define KEYS_WITHOUT_CALLOC 32

#define TEXT(number) #number
#define NUMBER(macro) TEXT(macro)

/*
 *   - The decay times and oversize_threshold leave freed pages to the keeper.
 *   - By default a small block is not cut from a freed run that is 64 times its size, and takes
 *     fresh pages instead.
 *   - No other thread can empty the cache of one that has gone idle, so it holds few of the larger
 *     blocks. With the defaults it may hold 5 MiB.
 *   - Memory from brk could not be unmapped.
 */
#define STOPPED NUMBER(STOPPED_DECAY_MS)
#define OPTIONS                                                                                    \
    "dirty_decay_ms:" STOPPED ",muzzy_decay_ms:" STOPPED ",oversize_threshold:0,"                  \
    "lg_extent_max_active_fit:63,tcache_nslots_small_min:10,tcache_nslots_large:4,dss:disabled"

/* jemalloc reads this first and MALLOC_CONF last, so the user's options win. */
EXPORT const char *malloc_conf = OPTIONS;

/*
 * By default each block of 16 KiB or more gets an extra page, to stagger their starts, which costs
 * up to a quarter more than glibc. jemalloc 5.3.0 documents an option for that but does not parse
 * it.
 */
HIDDEN __attribute__((weak)) extern bool je_opt_cache_oblivious;

static void start_jemalloc(void)
{
    /* The header calls it pure, so its result must seem to be needed. */
    const volatile size_t rounded = nallocx(1, 0);
    (void)rounded;
}

/* This may be before the library has read its settings. */
void backend_start(void)
{
    const char *const huge_pages = secure_getenv("PURGEABLE_HEAP_HUGE_PAGES");
    if (malloc_conf && strcmp(malloc_conf, OPTIONS) == 0) {
        if (huge_pages && parse_on(slice_trim(huge_pages)))
            malloc_conf = OPTIONS ",thp:always";
        if (&je_opt_cache_oblivious)
            je_opt_cache_oblivious = false;
    }
    start_jemalloc();
}

/* It takes a thread's state or NULL. A block's pages are one region, and a slab's are several. */
HIDDEN __attribute__((weak)) void je_inspect_extent_util_stats_get(void *thread, const void *block,
                                                                   size_t *free_regions,
                                                                   size_t *regions, size_t *size);

size_t backend_block_size(const void *block)
{
    if (!je_inspect_extent_util_stats_get)
        return sallocx(block, 0);
    size_t free_regions, regions, size;
    je_inspect_extent_util_stats_get(NULL, block, &free_regions, &regions, &size);
    return size / max_u64(regions, 1);
}

/* glibc gives out the lowest key that is free. */
int backend_make_late_key(pthread_key_t *key, void (*destructor)(void *))
{
    pthread_key_t made[KEYS_WITHOUT_CALLOC];
    const int error = __pthread_key_create(&made[0], destructor);
    if (error)
        return error;
    size_t count = 1;
    for (pthread_key_t next; count < COUNT_OF(made) && !__pthread_key_create(&next, destructor);) {
        if (next >= KEYS_WITHOUT_CALLOC) {
            (void)pthread_key_delete(next);
            break;
        }
        made[count++] = next;
    }
    *key = made[--count];
    while (count > 0)
        (void)pthread_key_delete(made[--count]);
    return 0;
}

static pthread_key_t reserved_key;
static int key_error;

/* Written as jemalloc starts. */
static void (*key_destructor)(void *);
static void (*fork_handlers[FORK_CHILD + 1])(void);

static void end_thread(void *state)
{
    key_destructor(state);
}

/* Not pthread_once: ThreadSanitizer gets here before it is ready to intercept that. */
void backend_reserve_key(void)
{
    static atomic_bool begun, done;
    if (!atomic_exchange(&begun, true)) {
        key_error = backend_make_late_key(&reserved_key, end_thread);
        atomic_store(&done, true);
    }
    while (!atomic_load(&done))
        sched_yield();
}

int backend_key_create(pthread_key_t *key, void (*destructor)(void *))
{
    backend_reserve_key();
    key_destructor = destructor;
    *key = reserved_key;
    return key_error;
}

int backend_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void))
{
    fork_handlers[FORK_PREPARE] = prepare;
    fork_handlers[FORK_PARENT] = parent;
    fork_handlers[FORK_CHILD] = child;
    return 0;
}

void backend_fork(enum fork_phase phase)
{
    /* Another thread may be starting it. This waits for that one. */
    if (phase == FORK_PREPARE)
        start_jemalloc();
    if (fork_handlers[phase])
        fork_handlers[phase]();
}

/* jemalloc 5.3.0 has no control that reads these. */
HIDDEN __attribute__((weak)) extern size_t je_opt_san_guard_small, je_opt_san_guard_large;

bool backend_has_guards(void)
{
    return (&je_opt_san_guard_small && je_opt_san_guard_small > 0) ||
           (&je_opt_san_guard_large && je_opt_san_guard_large > 0);
}
