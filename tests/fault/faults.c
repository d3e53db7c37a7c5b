/*
 * The linker's --wrap sends the library's calls here. mmap and madvise are replaced for the whole
 * process instead, so that jemalloc meets the failures too.
 */
#include "fault/faults.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "region/lookup.h"

static atomic_int armed_kind = FAULT_KINDS;
static atomic_long calls_left, live;
static atomic_bool is_lasting, fired;
static _Thread_local bool is_suspended;

void fault_arm(enum fault kind, long nth, bool lasting)
{
    atomic_store(&calls_left, nth);
    atomic_store(&is_lasting, lasting);
    atomic_store(&armed_kind, (int)kind);
}

bool fault_disarm(void)
{
    atomic_store(&armed_kind, FAULT_KINDS);
    return atomic_exchange(&fired, false);
}

void fault_suspend(bool suspended)
{
    is_suspended = suspended;
}

long live_allocations(void)
{
    return atomic_load(&live);
}

static bool fails(enum fault kind, int error)
{
    if (atomic_load(&armed_kind) != (int)kind || is_suspended)
        return false;
    const long left = atomic_fetch_sub(&calls_left, 1) - 1;
    if (left > 0 || (left < 0 && !atomic_load(&is_lasting)))
        return false;
    atomic_store(&fired, true);
    errno = error;
    return true;
}

void *__real_meta_alloc_aligned(size_t size, size_t alignment);
void __real_meta_free(void *record);
void *__real_arena_alloc_pages(size_t size);
void __real_arena_free_pages(void *pages, size_t size);
int __real_open(const char *path, int flags, ...);
int __real_pthread_create(pthread_t *thread, const pthread_attr_t *attributes,
                          void *(*start)(void *), void *argument);

/* How many nodes the address tree has depends on where the kernel put things. No thread races to
 * add one here, so none is freed. */
void *__wrap_meta_alloc_aligned(size_t size, size_t alignment)
{
    void *const record =
        fails(FAULT_ALLOCATION, errno) ? NULL : __real_meta_alloc_aligned(size, alignment);
    atomic_fetch_add(&live, record && size != sizeof(struct lookup_node));
    return record;
}

void *__wrap_meta_alloc(size_t size)
{
    return __wrap_meta_alloc_aligned(size, 1);
}

void __wrap_meta_free(void *record)
{
    atomic_fetch_sub(&live, record != NULL);
    __real_meta_free(record);
}

void *__wrap_arena_alloc_pages(size_t size)
{
    void *const pages = fails(FAULT_ALLOCATION, errno) ? NULL : __real_arena_alloc_pages(size);
    atomic_fetch_add(&live, pages != NULL);
    return pages;
}

void __wrap_arena_free_pages(void *pages, size_t size)
{
    atomic_fetch_sub(&live, 1);
    __real_arena_free_pages(pages, size);
}

int __wrap_open(const char *path, int flags, ...)
{
    va_list arguments;
    va_start(arguments, flags);
    const mode_t mode = flags & O_CREAT ? va_arg(arguments, mode_t) : 0;
    va_end(arguments);
    return fails(FAULT_OPEN, EMFILE) ? -1 : __real_open(path, flags, mode);
}

int __wrap_pthread_create(pthread_t *thread, const pthread_attr_t *attributes,
                          void *(*start)(void *), void *argument)
{
    return fails(FAULT_THREAD, EAGAIN) ? EAGAIN
                                       : __real_pthread_create(thread, attributes, start, argument);
}

void *mmap(void *address, size_t size, int protection, int flags, int descriptor, off_t offset)
{
    if (fails(FAULT_MMAP, ENOMEM))
        return MAP_FAILED;
    return (void *)syscall(SYS_mmap, address, size, protection, flags, descriptor, offset);
}

/* The kernel can fail after doing part of the job, which is the harder case. */
int madvise(void *start, size_t size, int advice)
{
    const bool failing = fails(FAULT_MADVISE, EINVAL);
    const size_t half = size / 2 & ~((size_t)getpagesize() - 1);
    const int result = (int)syscall(SYS_madvise, start, failing ? half : size, advice);
    return failing ? -1 : result;
}
