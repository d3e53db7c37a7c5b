#include "keeper/marks.h"

#include <errno.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <unistd.h>

#include "keeper/kernel.h"
#include "keeper/pool.h"
#include "os/pages.h"

/* A table has a byte for each page of so many addresses. It is mapped at its first mark. */
#define TABLE_SPAN (4 * GIB)
/* It also counts the marked pages of each group, so that a search skips most of a long block. */
#define GROUP_SPAN MIB
#define ADDRESS_END ((uintptr_t)1 << 48)
/*
 * This bounds the cost of a call with a wild length. The pool has its own notes of longer ones, but
 * they do not say where a child has a hole.
 */
#define LONGEST_MARK GIB

struct table {
    atomic_uint marked[TABLE_SPAN / GROUP_SPAN]; /* Never less than there are. */
    atomic_uchar cells[TABLE_SPAN / SMALLEST_PAGE];
};

static struct table *_Atomic tables[ADDRESS_END / TABLE_SPAN];
static _Atomic uint64_t notes; /* Each is counted once it is in the tables. */
static atomic_uint unplaced;   /* Those for which no table could be mapped count for every page. */
static atomic_bool may_leave_holes;

struct span {
    uintptr_t start, end;
};

static struct span pages_touched(const void *start, size_t size)
{
    const size_t page = (size_t)getpagesize();
    const uintptr_t end = min_u64(saturating_add((uintptr_t)start, size), ADDRESS_END);
    return (struct span){(uintptr_t)start & ~(page - 1), round_up(end, page)};
}

static struct span pages_within(const void *start, size_t size)
{
    const size_t page = (size_t)getpagesize();
    return (struct span){round_up((uintptr_t)start, page),
                         min_u64((uintptr_t)start + size, ADDRESS_END) & ~(page - 1)};
}

/* NULL if it has none. */
static struct table *table_of(uintptr_t address)
{
    return atomic_load(&tables[address / TABLE_SPAN]);
}

/* These two take an address that has a table. */
static atomic_uchar *cell_of(uintptr_t address)
{
    return &table_of(address)->cells[address % TABLE_SPAN / SMALLEST_PAGE];
}

static atomic_uint *count_of(uintptr_t address)
{
    return &table_of(address)->marked[address % TABLE_SPAN / GROUP_SPAN];
}

static bool make_table(uintptr_t address)
{
    if (table_of(address))
        return true;
    const int saved = errno;
    struct table *const table = kernel_mmap(NULL, sizeof *table, PROT_READ | PROT_WRITE,
                                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    errno = saved;
    if (table != MAP_FAILED && !atomic_compare_exchange_strong(&tables[address / TABLE_SPAN],
                                                               &(struct table *){NULL}, table))
        kernel_unmap(table, sizeof *table);
    return table_of(address) != NULL;
}

static unsigned marks_at(uintptr_t address)
{
    return (table_of(address) ? atomic_load(cell_of(address)) : 0U) | atomic_load(&unplaced);
}

static void add_marks(struct span span, enum mark mark)
{
    for (uintptr_t at = span.start; at < span.end; at += SMALLEST_PAGE) {
        if (!make_table(at)) {
            atomic_fetch_or(&unplaced, mark);
            break;
        }
        if (atomic_load(cell_of(at)) & mark)
            continue;
        atomic_fetch_add(count_of(at), 1);
        if (atomic_fetch_or(cell_of(at), (unsigned char)mark) != 0)
            atomic_fetch_sub(count_of(at), 1);
    }
    atomic_fetch_add(&notes, 1);
}

void marks_note(const void *start, size_t size, enum mark mark)
{
    const size_t longest = max_u64(LONGEST_MARK, mark == MARK_DONTFORK ? pool_live() : 0);
    if (mark == MARK_DONTFORK)
        atomic_store(&may_leave_holes, true);
    add_marks(pages_touched(start, min_u64(size, longest)), mark);
}

bool marks_exist(void)
{
    return atomic_load(&notes) > 0;
}

/* At or past the end if there is none. */
static uintptr_t first_marked(struct span span)
{
    uintptr_t at = span.start;
    while (at < span.end) {
        const bool has_table = table_of(at) != NULL;
        const uintptr_t end =
            min_u64(round_up(at + 1, has_table ? GROUP_SPAN : TABLE_SPAN), span.end);
        const atomic_uchar *cell = has_table && atomic_load(count_of(at)) > 0 ? cell_of(at) : NULL;
        for (; cell && at < end; at += SMALLEST_PAGE) {
            if (atomic_load(cell++) != 0)
                return at;
        }
        at = end;
    }
    return at;
}

/* The first pages of `span` that have marks, and all the same ones. Empty if there are none. */
static struct span first_run(struct span span)
{
    if (!marks_exist())
        return (struct span){0};
    const uintptr_t start = atomic_load(&unplaced) ? span.start : first_marked(span);
    uintptr_t end = start;
    while (end < span.end && marks_at(end) == marks_at(start))
        end += SMALLEST_PAGE;
    return (struct span){start, end};
}

#define EACH_RUN(run, span)                                                                        \
    for (struct span run = first_run(span); (run).start < (run).end;                               \
         (run) = first_run((struct span){(run).end, (span).end}))

bool marks_are_in(const void *start, size_t size)
{
    const struct span run = first_run(pages_touched(start, size));
    return run.start < run.end;
}

static void lift(void *start, size_t size, unsigned marks)
{
    if (marks & (MARK_PROTECTED | MARK_REPLACED))
        kernel_unprotect(start, size);
    if (marks & MARK_GUARDED)
        (void)kernel_madvise(start, size, MADV_GUARD_REMOVE);
}

void marks_lift(void *start, size_t size)
{
    const struct span span = pages_within(start, size);
    EACH_RUN (run, span)
        lift((void *)run.start, run.end - run.start, marks_at(run.start));
}

static void forget(struct span span, unsigned marks)
{
    while ((span.start = first_marked(span)) < span.end) {
        const unsigned old = atomic_fetch_and(cell_of(span.start), (unsigned char)~marks);
        if (old != 0 && (old & ~marks) == 0)
            atomic_fetch_sub(count_of(span.start), 1);
        span.start += SMALLEST_PAGE;
    }
}

void marks_forget(const void *start, size_t size, enum mark mark)
{
    if (marks_exist())
        forget(pages_touched(start, size), mark);
}

/* Returns false if that takes a new mapping, as a hole from MADV_DONTFORK does. */
static bool undo(void *start, size_t size, unsigned marks)
{
    lift(start, size, marks);
    if (marks & MARK_WIPEONFORK)
        (void)kernel_madvise(start, size, MADV_KEEPONFORK);
    return !(marks & MARK_REPLACED) &&
           (!(marks & MARK_DONTFORK) || kernel_madvise(start, size, MADV_DOFORK) == 0);
}

/* A block that grows by small steps has its end erased at each. */
static bool was_just_erased(struct span span)
{
    static THREAD_LOCAL struct span last;
    static THREAD_LOCAL uint64_t notes_then;
    const uint64_t notes_now = atomic_load(&notes);
    if (notes_now == notes_then && span.start >= last.start && span.end <= last.end)
        return true;
    last = span;
    notes_then = notes_now;
    return false;
}

void marks_erase(void *start, size_t size)
{
    const struct span span = pages_within(start, size);
    if (was_just_erased(span))
        return;
    bool any = false, undone = true;
    EACH_RUN (run, span) {
        any = true;
        undone &= undo((void *)run.start, run.end - run.start, marks_at(run.start));
    }
    /* A new mapping of one page would never merge with its neighbours. */
    if (!undone && kernel_renew((void *)span.start, span.end - span.start))
        (void)pool_note_altered((void *)span.start, span.end - span.start, ALTERED_OTHERWISE);
    if (any)
        forget(span, UINT8_MAX);
}

void marks_after_fork(void)
{
    if (!atomic_load(&may_leave_holes) || atomic_load(&unplaced))
        return;
    const struct span span = {0, ADDRESS_END};
    EACH_RUN (run, span) {
        const size_t size = run.end - run.start;
        if ((marks_at(run.start) & MARK_DONTFORK) &&
            kernel_map_at((char *)run.start, size, PROT_NONE))
            add_marks(run, MARK_REPLACED);
    }
}
