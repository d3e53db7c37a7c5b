/*
 * libpurgeable: memory that is dropped, not swapped, when memory is tight.
 *
 * The contract:
 *
 *  1. Memory is born locked, with a lock count of 1. Locks nest, and any thread may unlock.
 *  2. While the count is above 0, nothing discards or changes the content.
 *  3. At 0, the content may go at any moment.
 *  4. A lock that succeeds returns every byte as it was left. A lock that fails leaves the count
 *     at 0 and sets ENODATA, and the owner still frees the memory.
 *
 * Every function is thread-safe. Failure is NULL, false or -1, with errno set. No callback runs
 * under a lock of the library, so a callback may call the library.
 */
#ifndef PURGEABLE_H
#define PURGEABLE_H

#include <purgeable/cache.h>
#include <purgeable/control.h>
#include <purgeable/malloc.h>
#include <purgeable/region.h>

#endif
