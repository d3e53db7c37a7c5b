/*
 * The library's side of libpurgeable-decompress.so. These symbols are exported under the version
 * PURGEABLE_PRIVATE, and may change in any release.
 */
#ifndef CONTROL_DECOMPRESS_H
#define CONTROL_DECOMPRESS_H

#include <purgeable/cache.h>

/*
 * A codec's caller does not expect the program's callbacks, so none runs on this thread until it
 * leaves. Fails if the thread is inside the library already, as in a signal handler.
 */
PURGEABLE_API bool purgeable_shim_enter(void);
PURGEABLE_API void purgeable_shim_leave(void);

/* RSS, without the freed pages that would go first, and the lowest bounds on it. */
struct shim_room {
    uint64_t used;
    uint64_t target, threshold;
    uint64_t address_limit; /* RLIMIT_AS or RLIMIT_DATA. */
};

/* It reads /proc. */
PURGEABLE_API struct shim_room purgeable_shim_room(void);

/* Clears a cache, and returns its pages at once. It starts no thread. */
PURGEABLE_API void purgeable_shim_drop(purgeable_cache *cache);

/* Counts a decompression that did not have to be done. */
PURGEABLE_API void purgeable_shim_count_saving(uint64_t nanoseconds);

#endif
