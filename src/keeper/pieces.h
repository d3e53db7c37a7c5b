/*
 * The pool's map of its addresses, in order: those under live large blocks, and those that it
 * keeps. A piece never spans two of the kernel's mappings, so it can be moved in one call, and the
 * size of the table bounds how many mappings moving can make.
 *
 * A block that the table has no room for simply has no pieces. It is unmapped when it is freed.
 *
 * The caller synchronises. Adding or removing a piece changes the index of those after it.
 */
#ifndef KEEPER_PIECES_H
#define KEEPER_PIECES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum content {
    CONTENT_EMPTY,   /* No pages. */
    CONTENT_UNSURE,  /* The program has had it, and may not have touched it. */
    CONTENT_WARM,    /* Resident. */
    CONTENT_OFFERED, /* Resident, unless the kernel has taken it. */
    CONTENT_KINDS
};

struct piece {
    char *start;
    size_t size;
    uint64_t freed_at;
    uint32_t mapping; /* Neighbours with the same number and `huge` are in one mapping. */
    uint8_t content;  /* enum content */
    bool kept : 1;    /* Only pieces_set_role changes these two. */
    bool spare : 1;   /* Its block was given it, but may never use it. */
    bool huge : 1;    /* The program has asked for huge pages. */
    bool altered : 1; /* It has changed anything else, so the piece must serve no other block. */
    bool hidden : 1;  /* A fork that is under way will not copy it. */
};

extern struct piece pieces[] __attribute__((visibility("hidden")));
extern size_t piece_count __attribute__((visibility("hidden")));

struct piece_range {
    size_t first, end;
};

static inline char *piece_end(const struct piece *piece)
{
    return piece->start + piece->size;
}

static inline bool piece_has_pages(const struct piece *piece)
{
    return piece->content != CONTENT_EMPTY;
}

/* Whether a few more pieces can be added, or cut off. */
bool pieces_have_room(void);

/* Whether the rest of the table is better left to new blocks. */
bool pieces_are_many(void);

/* The first piece that ends after the address, or `piece_count`. */
size_t pieces_find(const char *address);

/*
 * Adds a live piece for a new mapping, in place of any that a program has unmapped there. There
 * must be room.
 */
struct piece *pieces_add(char *start, size_t size, enum content content);

enum role {
    ROLE_USED,
    ROLE_SPARE,
    ROLE_KEPT
};

/* A spare piece's content must not change to or from CONTENT_EMPTY. */
void pieces_set_role(size_t index, enum role role);

/* The first kept piece from `index` on, or `piece_count`. It does not visit the live ones. */
size_t pieces_next_kept(size_t index);

#define EACH_KEPT(index)                                                                           \
    for (size_t index = pieces_next_kept(0); (index) < piece_count;                                \
         (index) = pieces_next_kept((index) + 1))

/* The bytes of all live pieces, and of the spare ones that have pages. */
uint64_t pieces_live_bytes(void);
uint64_t pieces_spare_bytes(void);

/* Says that a piece now has a mapping of its own. */
void pieces_renumber(struct piece *piece);

void pieces_remove(size_t index);

/* Removes a piece and gives its addresses back to the kernel. */
void pieces_unmap(size_t index);

/*
 * Cuts pieces at both ends of the range, and returns those inside. If the table is full, a piece
 * that cannot be cut is removed instead, and unmapped if it is kept.
 */
struct piece_range pieces_isolate(char *start, size_t size);

/* Removes the pieces of a range, and leaves its mappings. */
void pieces_forget(char *start, size_t size);

/* Joins the neighbours in a range that are alike. */
void pieces_join(struct piece_range range);

struct piece_totals {
    uint64_t kept[CONTENT_KINDS];
};

/* Joins the kept neighbours that are alike, and adds them up. */
struct piece_totals pieces_tidy(void);

#endif
