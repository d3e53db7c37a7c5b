#include "keeper/pieces.h"

#include <string.h>

#include "keeper/kernel.h"
#include "os/clock.h"
#include "os/numbers.h"

/* A quarter of the kernel's usual limit on mappings. */
#define CAPACITY 16384
#define HEADROOM 16
/* Pieces that were freed further apart keep their own ages. */
#define SAME_AGE (50 * MILLISECOND)

struct piece pieces[CAPACITY];
size_t piece_count;
static uint32_t mappings_made;

bool pieces_have_room(void)
{
    return piece_count + HEADROOM <= CAPACITY;
}

size_t pieces_find(const char *address)
{
    size_t low = 0, high = piece_count;
    while (low < high) {
        const size_t middle = (low + high) / 2;
        if ((uintptr_t)piece_end(&pieces[middle]) > (uintptr_t)address)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

/* Makes two of the piece at `index`, and returns the first. */
static struct piece *duplicate(size_t index)
{
    memmove(&pieces[index + 1], &pieces[index], (piece_count++ - index) * sizeof *pieces);
    return &pieces[index];
}

struct piece *pieces_add(char *start, size_t size, enum content content)
{
    struct piece *const piece = duplicate(pieces_find(start));
    *piece = (struct piece){.start = start, .size = size, .content = (uint8_t)content};
    pieces_renumber(piece);
    return piece;
}

void pieces_renumber(struct piece *piece)
{
    piece->mapping = ++mappings_made;
}

void pieces_remove(size_t index)
{
    memmove(&pieces[index], &pieces[index + 1], (--piece_count - index) * sizeof *pieces);
}

void pieces_unmap(size_t index)
{
    kernel_unmap(pieces[index].start, pieces[index].size);
    pieces_remove(index);
}

static void cut(char *address)
{
    const size_t index = pieces_find(address);
    if (index == piece_count || (uintptr_t)pieces[index].start >= (uintptr_t)address)
        return;
    if (piece_count < CAPACITY) {
        struct piece *const front = duplicate(index);
        front[0].size = (size_t)(address - front->start);
        front[1].size -= front[0].size;
        front[1].start = address;
    } else if (pieces[index].kept) {
        pieces_unmap(index);
    } else {
        pieces_remove(index);
    }
}

struct piece_range pieces_isolate(char *start, size_t size)
{
    cut(start);
    cut(start + size);
    return (struct piece_range){pieces_find(start), pieces_find(start + size)};
}

static bool can_join(const struct piece *a, const struct piece *b)
{
    return piece_end(a) == b->start && a->mapping == b->mapping && a->content == b->content &&
           a->kept == b->kept && a->huge == b->huge && a->altered == b->altered &&
           a->hidden == b->hidden &&
           (!a->kept ||
            max_u64(a->freed_at, b->freed_at) - min_u64(a->freed_at, b->freed_at) <= SAME_AGE);
}

struct piece_totals pieces_tidy(void)
{
    struct piece_totals totals = {0};
    size_t count = 0;
    for (size_t i = 0; i < piece_count; i++) {
        const struct piece piece = pieces[i];
        *(piece.kept ? &totals.kept[piece.content] : &totals.live) += piece.size;
        if (count > 0 && can_join(&pieces[count - 1], &piece)) {
            pieces[count - 1].size += piece.size;
            pieces[count - 1].freed_at = min_u64(pieces[count - 1].freed_at, piece.freed_at);
        } else {
            pieces[count++] = piece;
        }
    }
    piece_count = count;
    return totals;
}
