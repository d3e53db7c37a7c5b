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
/* Each piece's `kept` again, where memchr can pass over thousands of live ones at once. */
static unsigned char kept_marks[CAPACITY];
static uint64_t live_bytes, spare_bytes;

/* `sign` is 1 or -1. */
static void count(const struct piece *piece, int64_t sign)
{
    live_bytes += piece->kept ? 0 : (uint64_t)sign * piece->size;
    spare_bytes += piece->spare && piece_has_pages(piece) ? (uint64_t)sign * piece->size : 0;
}

uint64_t pieces_live_bytes(void)
{
    return live_bytes;
}

uint64_t pieces_spare_bytes(void)
{
    return spare_bytes;
}

void pieces_set_role(size_t index, enum role role)
{
    count(&pieces[index], -1);
    pieces[index].kept = role == ROLE_KEPT;
    pieces[index].spare = role == ROLE_SPARE;
    kept_marks[index] = role == ROLE_KEPT;
    count(&pieces[index], 1);
}

size_t pieces_next_kept(size_t index)
{
    const unsigned char *const mark =
        index < piece_count ? memchr(&kept_marks[index], 1, piece_count - index) : NULL;
    return mark ? (size_t)(mark - kept_marks) : piece_count;
}

bool pieces_have_room(void)
{
    return piece_count + HEADROOM <= CAPACITY;
}

bool pieces_are_many(void)
{
    return piece_count > CAPACITY / 4;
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
    memmove(&kept_marks[index + 1], &kept_marks[index], piece_count - index);
    memmove(&pieces[index + 1], &pieces[index], (piece_count++ - index) * sizeof *pieces);
    return &pieces[index];
}

struct piece *pieces_add(char *start, size_t size, enum content content)
{
    pieces_forget(start, size);
    struct piece *const piece = duplicate(pieces_find(start));
    *piece = (struct piece){.start = start, .size = size, .content = (uint8_t)content};
    kept_marks[piece - pieces] = 0;
    count(piece, 1);
    pieces_renumber(piece);
    return piece;
}

void pieces_renumber(struct piece *piece)
{
    piece->mapping = ++mappings_made;
}

static void close_up(size_t index)
{
    piece_count--;
    memmove(&pieces[index], &pieces[index + 1], (piece_count - index) * sizeof *pieces);
    memmove(&kept_marks[index], &kept_marks[index + 1], piece_count - index);
}

void pieces_remove(size_t index)
{
    count(&pieces[index], -1);
    close_up(index);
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

void pieces_forget(char *start, size_t size)
{
    for (struct piece_range range = pieces_isolate(start, size); range.first < range.end;)
        pieces_remove(--range.end);
}

static bool can_join(const struct piece *a, const struct piece *b)
{
    return piece_end(a) == b->start && a->mapping == b->mapping && a->content == b->content &&
           a->kept == b->kept && a->spare == b->spare && a->huge == b->huge &&
           a->altered == b->altered && a->hidden == b->hidden &&
           (!a->kept ||
            max_u64(a->freed_at, b->freed_at) - min_u64(a->freed_at, b->freed_at) <= SAME_AGE);
}

static bool join_next(size_t index)
{
    if (index + 1 >= piece_count || !can_join(&pieces[index], &pieces[index + 1]))
        return false;
    pieces[index].size += pieces[index + 1].size;
    pieces[index].freed_at = min_u64(pieces[index].freed_at, pieces[index + 1].freed_at);
    close_up(index + 1);
    return true;
}

void pieces_join(struct piece_range range)
{
    for (size_t index = range.end; index-- > range.first;)
        (void)join_next(index);
}

struct piece_totals pieces_tidy(void)
{
    struct piece_totals totals = {0};
    EACH_KEPT (index) {
        while (join_next(index)) {
        }
        totals.kept[pieces[index].content] += pieces[index].size;
    }
    return totals;
}
