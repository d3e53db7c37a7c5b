/* Where the pool and the arenas note what becomes of the freed pages that they keep. */
#ifndef KEEPER_BOOKS_H
#define KEEPER_BOOKS_H

#include <stdatomic.h>

#include "base/patience.h"

/* What is offered, and what of that is used again. */
extern struct patience keeper_patience;

/* The bytes that have gone back to the kernel, and those that large blocks have used again. */
extern _Atomic uint64_t keeper_returned, keeper_reused;

#endif
