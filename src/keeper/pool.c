#include "keeper/pool.h"

#include <sys/mman.h>
#include <unistd.h>

#include "keeper/books.h"
#include "keeper/filled.h"
#include "keeper/furnish.h"
#include "keeper/kernel.h"
#include "keeper/pieces.h"
#include "os/clock.h"
#include "os/numbers.h"
#include "os/signals.h"

/* Up to this much is kept on trust, so that a buffer in constant reuse costs no system call. */
#define MOST_UNSURE (8 * MIB)
/* Addresses with no pages are kept up to this, and a quarter of the pages besides. */
#define MOST_EMPTY (32 * MIB)
#define LEAST_DROPPED (64 * KIB)
#define SHED_UNIT (256 * KIB)
/* A sweep lets go of the lock after this much. */
#define SWEEP_UNIT (32 * MIB)
/* 32 bits can number the zones of this size in 48 bits of addresses. The last has all the rest. */
#define ZONE_BYTES (64 * KIB)

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static _Atomic uint64_t kept_bytes, live_bytes; /* Written under the lock. */
static _Atomic uint64_t version;                /* Odd while the pieces may change. */

/*
 * A range of zones that covers the alterations which found the lock taken, or 0. The high half is
 * the complement of the first zone and the low half is the last, so that both only grow.
 */
static _Atomic uint64_t missed;

static uint64_t zone_of(uintptr_t address)
{
    return min_u64(address / ZONE_BYTES, UINT32_MAX);
}

static void note_missed(uintptr_t start, uintptr_t end)
{
    const uint64_t high = UINT32_MAX - zone_of(start), low = zone_of(end - 1);
    uint64_t old = atomic_load(&missed);
    while (!atomic_compare_exchange_weak(
        &missed, &old, max_u64(old >> 32, high) << 32 | max_u64(old & UINT32_MAX, low))) {
    }
}

/* Release, here and in `unlock`: only the lock's holder writes it, and is_elsewhere acquires. */
static void begin(void)
{
    atomic_store_explicit(&version, atomic_load(&version) + 1, memory_order_release);
    atomic_thread_fence(memory_order_release);
    const uint64_t zones = atomic_load(&missed) ? atomic_exchange(&missed, 0) : 0;
    if (zones == 0)
        return;
    const uint64_t first = UINT32_MAX - (zones >> 32), last = zones & UINT32_MAX;
    for (size_t i = pieces_find((char *)(first * ZONE_BYTES));
         i < piece_count && zone_of((uintptr_t)pieces[i].start) <= last; i++)
        pieces[i].altered = !pieces[i].kept;
}

static void enter(void)
{
    pthread_mutex_lock(&lock);
    begin();
}

static void unlock(void)
{
    atomic_store_explicit(&version, atomic_load(&version) + 1, memory_order_release);
    pthread_mutex_unlock(&lock);
}

static void resume_signals(const sigset_t *mask)
{
    pthread_sigmask(SIG_SETMASK, mask, NULL);
}

/*
 * For the program's calls on its mappings. A handler that interrupts one may allocate, fork or jump
 * away, so if this succeeds signals wait, until the caller resumes them with `mask`.
 */
static bool try_enter(sigset_t *mask)
{
    sigset_t deferred;
    signals_fill_deferrable(&deferred);
    pthread_sigmask(SIG_BLOCK, &deferred, mask);
    if (pthread_mutex_trylock(&lock) != 0) {
        resume_signals(mask);
        return false;
    }
    begin();
    return true;
}

static uint64_t with_pages(const struct piece_totals *totals)
{
    return totals->kept[CONTENT_UNSURE] + totals->kept[CONTENT_WARM] +
           totals->kept[CONTENT_OFFERED];
}

/* `piece_count` if there is none. */
static size_t oldest_kept(bool has_pages)
{
    size_t oldest = piece_count;
    EACH_KEPT (i) {
        if (piece_has_pages(&pieces[i]) == has_pages &&
            (oldest == piece_count || pieces[i].freed_at < pieces[oldest].freed_at))
            oldest = i;
    }
    return oldest;
}

static void leave(void)
{
    const struct piece_totals totals = pieces_tidy();
    for (uint64_t empty = totals.kept[CONTENT_EMPTY];
         empty > MOST_EMPTY + with_pages(&totals) / 4;) {
        const size_t index = oldest_kept(false);
        empty -= pieces[index].size;
        pieces_unmap(index);
    }
    atomic_store(&kept_bytes, with_pages(&totals));
    atomic_store(&live_bytes, pieces_live_bytes());
    unlock();
}

uint64_t pool_kept(void)
{
    return atomic_load(&kept_bytes);
}

uint64_t pool_live(void)
{
    return atomic_load(&live_bytes);
}

char *pool_claim(struct order *order)
{
    enter();
    char *const start = pieces_have_room() ? furnish_find_place(order) : NULL;
    if (start)
        furnish(start, order);
    leave();
    return start;
}

bool pool_claim_at(char *start, struct order *order)
{
    enter();
    const bool fits = pieces_have_room() && furnish_fits_at(start, order);
    if (fits)
        furnish(start, order);
    leave();
    return fits;
}

void pool_enter(char *start, struct order *order)
{
    enter();
    if (pieces_have_room()) {
        pieces_add(start, order->size + order->headroom, CONTENT_EMPTY)->freed_at = clock_coarse();
        if (order->headroom > 0)
            pieces_set_role(pieces_isolate(start + order->size, order->headroom).first, ROLE_KEPT);
        furnish(start, order);
    } else if (order->headroom > 0) {
        kernel_unmap(start + order->size, order->headroom);
    }
    leave();
}

/* A block that has not shrunk keeps the spare pages that it was given to grow into. */
static void give_up_end(struct piece_range range)
{
    size_t resident = 0;
    for (size_t i = range.first; i < range.end; i++)
        resident += piece_has_pages(&pieces[i]) ? pieces[i].size : 0;
    if (range.first == range.end || pieces[range.first].spare)
        return;
    for (size_t i = range.first; i < range.end; i++) {
        pieces_set_role(i, ROLE_USED);
        if (pieces[i].altered
                ? kernel_renew(pieces[i].start, pieces[i].size)
                : resident >= LEAST_DROPPED && piece_has_pages(&pieces[i]) &&
                      kernel_madvise(pieces[i].start, pieces[i].size, MADV_DONTNEED) == 0)
            pieces[i].content = CONTENT_EMPTY;
        pieces_set_role(i, ROLE_SPARE);
    }
    pieces_join(range);
}

size_t pool_note_use(char *start, size_t used, size_t size)
{
    size_t fresh = 0;
    enter();
    struct piece_range range = pieces_isolate(start, used);
    for (size_t i = range.first; i < range.end; i++) {
        pieces_set_role(i, ROLE_USED);
        if (!piece_has_pages(&pieces[i])) {
            pieces[i].content = CONTENT_UNSURE;
            fresh += pieces[i].size;
        }
    }
    pieces_join(range);
    give_up_end(pieces_isolate(start + used, size - used));
    leave();
    return fresh;
}

/* Drops the pages of a kept piece from `offset` on. */
static void empty_end(size_t index, size_t offset)
{
    char *const start = pieces[index].start + offset;
    const size_t size = pieces[index].size - offset;
    const struct piece_range range = pieces_isolate(start, size);
    if (range.first == range.end)
        return;
    if (size <= MOST_EMPTY && kernel_madvise(start, size, MADV_DONTNEED) == 0)
        pieces[range.first].content = CONTENT_EMPTY;
    else
        pieces_unmap(range.first);
}

static void make_sure(void)
{
    for (size_t i = pieces_next_kept(0); i < piece_count; i = pieces_next_kept(i)) {
        if (pieces[i].content != CONTENT_UNSURE) {
            i++;
            continue;
        }
        const size_t dense = filled_prefix(pieces[i].start, pieces[i].size);
        pieces[i].content = CONTENT_WARM;
        if (dense < pieces[i].size)
            empty_end(i, dense);
    }
}

static void keep(char *start, size_t size, bool may_ask)
{
    const uint64_t now = clock_coarse();
    struct piece_range range = pieces_isolate(start, size);
    char *gap = start;
    while (range.first < range.end) {
        struct piece *const piece = &pieces[range.first];
        if (piece->altered) {
            pieces_remove(range.first);
            range.end--;
            continue;
        }
        if (gap < piece->start)
            kernel_unmap(gap, (size_t)(piece->start - gap));
        gap = piece_end(piece);
        piece->freed_at = now;
        pieces_set_role(range.first++, ROLE_KEPT);
        /* malloc_usable_size entitles a program to the spare part too. */
        if (!piece_has_pages(piece))
            piece->content = CONTENT_UNSURE;
    }
    if (gap < start + size)
        kernel_unmap(gap, (size_t)(start + size - gap));
    if (may_ask && pieces_tidy().kept[CONTENT_UNSURE] > MOST_UNSURE)
        make_sure();
}

void pool_give(char *start, size_t size, bool may_ask)
{
    enter();
    keep(start, size, may_ask);
    leave();
}

void pool_adopt(char *start, size_t size)
{
    enter();
    if (pieces_have_room())
        (void)pieces_add(start, size, CONTENT_UNSURE);
    keep(start, size, true);
    leave();
}

static void describe_moved(char *start, size_t size, const struct piece *source)
{
    const struct piece_range range = pieces_isolate(start, size);
    for (size_t i = range.first; i < range.end; i++) {
        pieces_set_role(i, ROLE_USED);
        pieces[i].content = piece_has_pages(source) ? source->content : CONTENT_UNSURE;
        pieces[i].huge = source->huge;
        pieces_renumber(&pieces[i]);
    }
}

/* NULL if there is none. */
static const struct piece *piece_at(const char *address)
{
    const size_t index = pieces_find(address);
    return index < piece_count && (uintptr_t)pieces[index].start <= (uintptr_t)address
               ? &pieces[index]
               : NULL;
}

bool pool_has_block(const void *address)
{
    pthread_mutex_lock(&lock);
    const bool found = piece_at(address) != NULL;
    pthread_mutex_unlock(&lock);
    return found && (uintptr_t)address % (size_t)getpagesize() == 0;
}

void pool_disown(char *start, size_t size)
{
    enter();
    pieces_forget(start, size);
    leave();
}

size_t pool_move(char *from, char *to, size_t size)
{
    size_t moved = 0;
    enter();
    while (moved < size && pieces_have_room()) {
        char *const at = from + moved;
        const struct piece *const piece = piece_at(at);
        if (!piece || piece->altered)
            break;
        const struct piece source = *piece;
        const size_t step = min_u64((size_t)(piece_end(&source) - at), size - moved);
        if (!kernel_move(at, step, to + moved, SOURCE_EMPTIED))
            break;
        describe_moved(to + moved, step, &source);
        moved += step;
    }
    leave();
    return moved;
}

/* No piece is cut for this, since a program may drop its pages one at a time. */
static void doubt(size_t index, uintptr_t end)
{
    for (; index < piece_count && (uintptr_t)pieces[index].start < end; index++) {
        if (!pieces[index].kept && pieces[index].content == CONTENT_WARM)
            pieces[index].content = CONTENT_UNSURE;
    }
}

static bool overlaps(uintptr_t first, uintptr_t end)
{
    const size_t index = pieces_find((char *)first);
    return index < piece_count && (uintptr_t)pieces[index].start < end;
}

/* Takes no lock, so what it reads counts only if nothing has changed meanwhile. */
static bool is_elsewhere(uintptr_t first, uintptr_t end)
{
    const uint64_t before = atomic_load(&version);
    if (before % 2 != 0 || overlaps(first, end))
        return false;
    atomic_thread_fence(memory_order_acquire);
    return atomic_load(&version) == before;
}

static struct piece_range pieces_touched(uintptr_t first, uintptr_t end)
{
    const size_t last = pieces_find((char *)end - 1);
    return (struct piece_range){pieces_find((char *)first), last + overlaps(end - 1, end)};
}

/* Changes page by page must not fill the table. In a crowded one they count for whole pieces. */
static void alter_and_leave(uintptr_t first, uintptr_t end, enum alteration alteration)
{
    const struct piece_range range =
        pieces_are_many() ? pieces_touched(first, end) : pieces_isolate((char *)first, end - first);
    for (struct piece *piece = &pieces[range.first]; piece < &pieces[range.end]; piece++) {
        if (alteration == ALTERED_TO_HUGE)
            piece->huge = true;
        else if (!piece->kept)
            piece->altered = true;
    }
    pieces_join((struct piece_range){saturating_sub(range.first, 1), range.end});
    leave();
}

bool pool_note_altered(void *start, size_t size, enum alteration alteration)
{
    const size_t page = (size_t)getpagesize();
    const uintptr_t first = (uintptr_t)start & ~(page - 1);
    const uintptr_t end = round_up(saturating_add((uintptr_t)start, size), page);
    if (pool_live() == 0 || end <= first || is_elsewhere(first, end))
        return false;
    sigset_t mask;
    if (!try_enter(&mask)) {
        /* A seam that goes unnoticed does no harm: it only makes a move fail. */
        if (alteration == ALTERED_OTHERWISE)
            note_missed(first, end);
        return size <= pool_live();
    }
    const bool is_ours = overlaps(first, end);
    if (is_ours && alteration != ALTERED_TO_EMPTY) {
        alter_and_leave(first, end, alteration);
    } else {
        doubt(pieces_find((char *)first), end);
        unlock();
    }
    resume_signals(&mask);
    return is_ours;
}

/* Part of a piece keeps its addresses, so that the buffer that it was can still be made there. */
static uint64_t shed_and_leave(uint64_t bytes)
{
    uint64_t shed = 0;
    for (size_t index; shed < bytes && (index = oldest_kept(true)) < piece_count;) {
        const size_t size = pieces[index].size;
        const size_t part = min_u64(round_up(min_u64(bytes - shed, size), SHED_UNIT), size);
        if (part < size)
            empty_end(index, size - part);
        else
            pieces_unmap(index);
        shed += part;
    }
    atomic_fetch_add(&keeper_returned, shed);
    leave();
    return shed;
}

uint64_t pool_shed(uint64_t bytes)
{
    if (bytes == 0 || pool_kept() == 0)
        return 0;
    enter();
    return shed_and_leave(bytes);
}

uint64_t pool_try_shed(uint64_t bytes)
{
    sigset_t mask;
    if (bytes == 0 || pool_kept() == 0 || !try_enter(&mask))
        return 0;
    const uint64_t shed = shed_and_leave(bytes);
    resume_signals(&mask);
    return shed;
}

static void drop(size_t index)
{
    if (piece_has_pages(&pieces[index]))
        atomic_fetch_add(&keeper_returned, pieces[index].size);
    pieces_unmap(index);
}

static bool is_due(const struct piece *piece, uint64_t offer_until, uint64_t drop_until)
{
    const bool can_offer = piece->content == CONTENT_WARM || piece->content == CONTENT_UNSURE;
    return piece->freed_at <= drop_until || (can_offer && piece->freed_at <= offer_until);
}

/* Deals with the first part that is due from `*cursor` on, and moves the cursor past it. */
static bool sweep_once(char **cursor, uint64_t offer_until, uint64_t drop_until)
{
    size_t index = pieces_next_kept(pieces_find(*cursor));
    while (index < piece_count && !is_due(&pieces[index], offer_until, drop_until))
        index = pieces_next_kept(index + 1);
    if (index == piece_count)
        return false;
    char *const start = pieces[index].start;
    const size_t size =
        pieces_have_room() ? min_u64(pieces[index].size, SWEEP_UNIT) : pieces[index].size;
    index = pieces_isolate(start, size).first;
    if (pieces[index].freed_at > drop_until && kernel_madvise(start, size, MADV_FREE) == 0) {
        pieces[index].content = CONTENT_OFFERED;
        patience_note_offer(&keeper_patience, size);
    } else {
        drop(index);
    }
    *cursor = start + size;
    return true;
}

void pool_sweep(uint64_t offer_until, uint64_t drop_until)
{
    char *cursor = NULL;
    for (bool more = true; more;) {
        enter();
        more = sweep_once(&cursor, offer_until, drop_until);
        leave();
    }
}

static bool forget_kept(void)
{
    const size_t before = piece_count;
    for (size_t i = piece_count; i-- > 0;) {
        if (pieces[i].hidden)
            pieces_remove(i);
        else if (pieces[i].kept)
            drop(i);
    }
    return piece_count < before;
}

bool pool_try_empty(void)
{
    sigset_t mask;
    if (!try_enter(&mask))
        return false;
    const bool any = forget_kept();
    leave();
    resume_signals(&mask);
    return any;
}

void pool_fork(enum fork_phase phase)
{
    if (phase == FORK_PREPARE) {
        enter();
        for (struct piece *piece = pieces; piece < pieces + piece_count; piece++)
            piece->hidden = piece->kept && piece_has_pages(piece) &&
                            kernel_madvise(piece->start, piece->size, MADV_DONTFORK) == 0;
        return;
    }
    if (phase == FORK_CHILD)
        (void)forget_kept();
    for (size_t i = piece_count; i-- > 0;) {
        if (pieces[i].hidden && kernel_madvise(pieces[i].start, pieces[i].size, MADV_DOFORK) != 0)
            pieces_unmap(i);
        else if (pieces[i].hidden)
            pieces[i].hidden = false;
    }
    leave();
}
