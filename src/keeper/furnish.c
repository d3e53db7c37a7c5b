#include "keeper/furnish.h"

#include "keeper/books.h"
#include "keeper/kernel.h"
#include "keeper/pieces.h"
#include "os/numbers.h"

/* Smaller pieces are left to be dropped, which keeps the pool from crumbling. */
#define LEAST_MOVE (128 * KIB)
#define MOST_MOVES 64
#define LEAST_MOVE_OUT (64 * KIB)
/* jemalloc rounds a size up by as much as a quarter. All blocks together may have so many pages in
 * those parts, and this share of their size besides. */
#define SPARE_BYTES (4 * MIB)
#define SPARE_SHARE 32
#define SPARE_SHARE_TO_GROW 16

/* The bytes with pages in a range that begins in the piece at `index`, or before it. */
static size_t bytes_with_pages(size_t index, uintptr_t start, uintptr_t end)
{
    size_t bytes = 0;
    for (; index < piece_count && (uintptr_t)pieces[index].start < end; index++) {
        if (piece_has_pages(&pieces[index]))
            bytes += saturating_sub(min_u64((uintptr_t)piece_end(&pieces[index]), end),
                                    max_u64((uintptr_t)pieces[index].start, start));
    }
    return bytes;
}

/* The index after the kept pieces that follow on from the one at `first`, with no gap. */
static size_t run_end(size_t first)
{
    size_t end = first + 1;
    while (end < piece_count && pieces[end].kept &&
           pieces[end].start == piece_end(&pieces[end - 1]))
        end++;
    return end;
}

bool furnish_fits_at(const char *start, const struct order *order)
{
    const size_t first = pieces_find(start);
    return first < piece_count && pieces[first].kept && pieces[first].start == start &&
           (size_t)(piece_end(&pieces[run_end(first) - 1]) - start) >= order->size;
}

/* The best place is the one that needs the fewest moves, and then the one that fits best. */
char *furnish_find_place(const struct order *order)
{
    uintptr_t best = 0;
    size_t best_pages = 0, best_size = 0;
    for (size_t first = pieces_next_kept(0), end; first < piece_count;
         first = pieces_next_kept(end)) {
        end = run_end(first);
        const uintptr_t start = round_up((uintptr_t)pieces[first].start, order->alignment);
        const size_t size = saturating_sub((uintptr_t)piece_end(&pieces[end - 1]), start);
        if (size < order->size)
            continue;
        const size_t pages = bytes_with_pages(first, start, start + order->fill_to);
        const bool fits_better = order->will_grow ? size > best_size : size < best_size;
        if (!best || pages > best_pages || (pages == best_pages && fits_better)) {
            best = start;
            best_pages = pages;
            best_size = size;
        }
    }
    return (char *)best;
}

/* The smallest kept piece that fills the gap, or else the largest. */
static const struct piece *choose_source(size_t gap, size_t least)
{
    const struct piece *best = NULL;
    EACH_KEPT (index) {
        const struct piece *const piece = &pieces[index];
        if (!piece_has_pages(piece) || piece->size < least)
            continue;
        if (!best || (best->size < gap ? piece->size > best->size
                                       : piece->size >= gap && piece->size < best->size))
            best = piece;
    }
    return best;
}

/* Moves one piece, or the end of one, to the front of the gap. Returns its size, or 0. */
static size_t move_in(char *gap, size_t gap_size, size_t least)
{
    const struct piece *const source = choose_source(gap_size, least);
    if (!source || !pieces_have_room())
        return 0;
    const size_t size = min_u64(source->size, gap_size);
    char *const from = piece_end(source) - size;
    if (!kernel_move(from, size, gap, SOURCE_UNMAPPED))
        return 0;
    const struct piece moved = *source;
    pieces_remove(pieces_isolate(from, size).first);
    struct piece *const target = &pieces[pieces_isolate(gap, size).first];
    target->content = moved.content;
    target->huge = moved.huge;
    pieces_renumber(target);
    return size;
}

static void fill(char *start, char *end)
{
    const size_t least = max_u64(LEAST_MOVE, (size_t)(end - start) / MOST_MOVES);
    for (char *at = start; at < end;) {
        const struct piece *const piece = &pieces[pieces_find(at)];
        size_t step = min_u64((size_t)(piece_end(piece) - at), (size_t)(end - at));
        if (!piece_has_pages(piece) && step >= LEAST_MOVE) {
            step = move_in(at, step, min_u64(least, step));
            if (step == 0)
                return;
        }
        at += step;
    }
}

static void move_out(char *start, char *end)
{
    for (char *at = start; at < end && pieces_have_room();) {
        const struct piece whole = pieces[pieces_find(at)];
        const size_t size = min_u64((size_t)(piece_end(&whole) - at), (size_t)(end - at));
        char *const to =
            piece_has_pages(&whole) ? kernel_move(at, size, NULL, SOURCE_EMPTIED) : NULL;
        if (to) {
            pieces[pieces_isolate(at, size).first].content = CONTENT_EMPTY;
            struct piece *const moved = pieces_add(to, size, whole.content);
            moved->huge = whole.huge;
            moved->freed_at = whole.freed_at;
            pieces_set_role((size_t)(moved - pieces), ROLE_KEPT);
        }
        at += size;
    }
}

/* One growing buffer may go beyond the bound, since it will soon use what it is given. */
static void move_pages(char *from, char *to, char *end, bool will_grow)
{
    const size_t spare = bytes_with_pages(pieces_find(to), (uintptr_t)to, (uintptr_t)end);
    const bool can_spare =
        pieces_spare_bytes() + (will_grow ? 0 : spare) <=
        SPARE_BYTES + pieces_live_bytes() / (will_grow ? SPARE_SHARE_TO_GROW : SPARE_SHARE);
    if (!can_spare && spare >= LEAST_MOVE_OUT)
        move_out(to, end);
    fill(from, will_grow && can_spare ? end : to);
}

void furnish(char *start, struct order *order)
{
    struct piece_range range = pieces_isolate(start, order->size);
    for (size_t i = range.first; i < range.end; i++)
        pieces_set_role(i, ROLE_USED);

    char *const from = start + order->fill_from, *const to = start + order->fill_to;
    if (order->may_move)
        move_pages(from, to, start + order->size, order->will_grow);

    (void)pieces_isolate(start, order->fill_to);
    range = pieces_isolate(start, order->size);
    order->reused = bytes_with_pages(range.first, (uintptr_t)from, (uintptr_t)to);
    atomic_fetch_add(&keeper_reused, order->reused);
    for (size_t i = range.first; i < range.end; i++) {
        struct piece *const piece = &pieces[i];
        const bool is_spare = piece->start >= to && order->fill_to > 0;
        if (piece_has_pages(piece))
            order->zeros_from = (size_t)(piece_end(piece) - start);
        if (piece->content == CONTENT_OFFERED && !is_spare)
            patience_note_take_back(&keeper_patience, piece->size);
        if (piece->content == CONTENT_OFFERED || (piece->content == CONTENT_EMPTY && !is_spare))
            piece->content = CONTENT_UNSURE;
        if (is_spare)
            pieces_set_role(i, ROLE_SPARE);
    }
    pieces_join(range);
}
