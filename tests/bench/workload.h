/* Keys and request streams for the cache benchmarks. */
#ifndef BENCH_WORKLOAD_H
#define BENCH_WORKLOAD_H

#include "support/support.h"

#ifdef __cplusplus
extern "C" {
#endif

struct key {
    uint64_t words[2];
};

/* Computed and not looked up, so that fetching a key costs no cache miss. */
static inline struct key key_of(uint64_t number)
{
    uint64_t state = number;
    const struct key key = {{random_next(&state), number}};
    return key;
}

struct requests {
    uint32_t *numbers; /* From malloc. */
    size_t count;
};

/* Zipf-distributed numbers below `keys`. Popularity has nothing to do with the number's size. */
struct requests zipf_requests(size_t count, size_t keys, double skew, uint64_t seed);

/* Reads FOLDER/NAME.xz, which has one decimal key on each line. */
struct requests trace_requests(const char *folder, const char *name);

#ifdef __cplusplus
}
#endif

#endif
