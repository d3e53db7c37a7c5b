/*
 * The program's own calls on its mappings. They go through unchanged, but the keeper learns two
 * things from them: that fresh pages are about to be touched outside the heap, and that a block is
 * no longer plain memory. glibc unmaps a big block when it is freed, so a program need not undo
 * a guard page or a MADV_DONTFORK first, and the next block must not inherit it.
 *
 * All but mlockall may be called in a signal handler, or by another allocator that dlsym has
 * called. So they never wait, and before the constructor has run they go straight to the kernel.
 */
#include <errno.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "keeper/keeper.h"
#include "keeper/kernel.h"
#include "keeper/marks.h"
#include "keeper/pool.h"
#include "keeper/territory.h"
#include "os/numbers.h"
#include "os/pages.h"
#include "preload/allocate.h"
#include "preload/symbols.h"

#define LAST_ADVICE_WITH_NO_TRACE 25 /* MADV_COLLAPSE */

#define FORWARD(name, symbol, ...)                                                                 \
    (symbol_if_known(symbol) ? CALL(name, symbol)(__VA_ARGS__)                                     \
                             : (int)syscall(SYS_##name, __VA_ARGS__))

/* A change after which the next block could fault, or lose what it writes. */
static void note_mark(void *start, size_t size, enum mark mark)
{
    if (pool_note_altered(start, size, ALTERED_OTHERWISE) || territory_overlaps(start, size)) {
        marks_note(start, size, mark);
        expect_special_blocks();
    }
}

EXPORT void *mmap(void *address, size_t size, int protection, int flags, int descriptor,
                  off_t offset)
{
    __typeof__(mmap) *const next = symbol_if_known(NEXT_MMAP) ? CALL(mmap, NEXT_MMAP) : kernel_mmap;
    if (flags & MAP_FIXED)
        note_mark(address, size, MARK_REPLACED);
    /* The library's small mappings are for its records, and mostly left untouched. */
    if ((flags & MAP_ANONYMOUS) && (protection & PROT_WRITE) &&
        (size >= MIB || descriptor != PAGES_DESCRIPTOR))
        keeper_pay_at_once(size);
    void *const mapped = next(address, size, protection, flags, descriptor, offset);
    if (mapped != MAP_FAILED || errno != ENOMEM || !pool_try_empty())
        return mapped;
    return next(address, size, protection, flags, descriptor, offset);
}

ALIAS(mmap64, mmap);

static bool leaves_a_trace(int advice)
{
    return advice != MADV_NORMAL && advice != MADV_WILLNEED &&
           (advice < MADV_COLD || advice > LAST_ADVICE_WITH_NO_TRACE);
}

/* Passes on the result of a call that has undone a change if it has succeeded. */
static int note_undone(int result, const void *start, size_t size, enum mark mark)
{
    if (result == 0 && mark != MARK_NONE)
        marks_forget(start, size, mark);
    return result;
}

static enum mark undone_by_advice(int advice)
{
    switch (advice) {
    case MADV_DOFORK:
        return MARK_DONTFORK;
    case MADV_KEEPONFORK:
        return MARK_WIPEONFORK;
    case MADV_GUARD_REMOVE:
        return MARK_GUARDED;
    default:
        return MARK_NONE;
    }
}

static enum mark undone_by_protection(int protection)
{
    return protection & PROT_WRITE ? MARK_PROTECTED : MARK_NONE;
}

/* numpy asks for huge pages for every large array. They do the next block no harm. */
EXPORT int madvise(void *start, size_t size, int advice)
{
    if (advice == MADV_DONTNEED || advice == MADV_FREE)
        pool_note_altered(start, size, ALTERED_TO_EMPTY);
    else if (advice == MADV_DONTFORK)
        note_mark(start, size, MARK_DONTFORK);
    else if (advice == MADV_WIPEONFORK)
        note_mark(start, size, MARK_WIPEONFORK);
    else if (advice == MADV_GUARD_INSTALL)
        note_mark(start, size, MARK_GUARDED);
    else if (leaves_a_trace(advice))
        pool_note_altered(start, size,
                          advice == MADV_HUGEPAGE ? ALTERED_TO_HUGE : ALTERED_OTHERWISE);
    return note_undone(FORWARD(madvise, NEXT_MADVISE, start, size, advice), start, size,
                       undone_by_advice(advice));
}

static void note_protection(void *start, size_t size, int protection)
{
    if (protection & PROT_WRITE)
        pool_note_altered(start, size, ALTERED_OTHERWISE);
    else
        note_mark(start, size, MARK_PROTECTED);
}

EXPORT int mprotect(void *start, size_t size, int protection)
{
    note_protection(start, size, protection);
    return note_undone(FORWARD(mprotect, NEXT_MPROTECT, start, size, protection), start, size,
                       undone_by_protection(protection));
}

EXPORT int pkey_mprotect(void *start, size_t size, int protection, int key)
{
    note_protection(start, size, protection);
    if (key > 0)
        note_mark(start, size, MARK_REPLACED);
    return note_undone(FORWARD(pkey_mprotect, NEXT_PKEY_MPROTECT, start, size, protection, key),
                       start, size, undone_by_protection(protection));
}

EXPORT int mlock(const void *start, size_t size)
{
    pool_note_altered((void *)start, size, ALTERED_OTHERWISE);
    return FORWARD(mlock, NEXT_MLOCK, start, size);
}

EXPORT int mlock2(const void *start, size_t size, unsigned flags)
{
    pool_note_altered((void *)start, size, ALTERED_OTHERWISE);
    return FORWARD(mlock2, NEXT_MLOCK2, start, size, flags);
}

/* Freed pages would be locked for good, or else be unlocked ones under a later block. */
EXPORT int mlockall(int flags)
{
    const int saved = errno;
    if (keeper_is_managing())
        keeper_purge();
    if (!(flags & MCL_CURRENT))
        pool_note_altered(NULL, PTRDIFF_MAX, ALTERED_OTHERWISE);
    errno = saved;
    return FORWARD(mlockall, NEXT_MLOCKALL, flags);
}
