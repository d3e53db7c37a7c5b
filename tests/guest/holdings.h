/* The kinds of memory that an actor can hold, as numbered items of patterned content. */
#ifndef GUEST_HOLDINGS_H
#define GUEST_HOLDINGS_H

#include "support/support.h"

#define ITEM_SIZE (256 * KIB)
#define ITEM_LIMIT (4 * GIB / ITEM_SIZE)

/* An operation that makes no sense for a kind is NULL. */
struct holding {
    const char *name;
    void (*add)(size_t item);
    /* Returns the bytes that are still there, and aborts if one of them is wrong. */
    size_t (*check)(size_t item);
    bool (*lock)(size_t item);
    void (*discard)(size_t item);
    void (*destroy)(size_t item);
};

const struct holding *holding_named(const char *name);

#endif
