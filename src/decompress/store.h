/* The cache named "decompression", which holds transcripts. A key only says where to look. */
#ifndef DECOMPRESS_STORE_H
#define DECOMPRESS_STORE_H

#include <purgeable/cache.h>

#include "decompress/transcript.h"

/* The first steps of a transcript, and perhaps a last one that is still in the caller's buffers. */
struct draft {
    struct origin origin;
    uint64_t nanoseconds;
    const uint8_t *steps;
    size_t size;
    const struct call *last_call;
    const struct answer *last_answer;
};

static inline uint64_t draft_size(const struct draft *draft)
{
    return draft->size + (draft->last_call ? step_size(draft->last_answer) : 0);
}

/* The cache, and with it the library's thread, begins with the first put. */
bool store_exists(void);

/* Not with the settings for a narrow seccomp filter, under which nothing would bound it either. */
bool store_is_allowed(void);

/* `ref->data` is a struct transcript. */
bool store_get(uint64_t key, purgeable_ref *ref);

void store_put(uint64_t key, const struct draft *draft);

/* By how much the cache could grow: before anything is evicted, and in all. A recent reading. */
uint64_t store_spare_room(void);
uint64_t store_whole_room(void);

#endif
