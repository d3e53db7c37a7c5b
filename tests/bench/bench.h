/* What the C benchmarks share: rows of the result table, and a fresh process for each measure. */
#ifndef BENCH_BENCH_H
#define BENCH_BENCH_H

#include "support/support.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Prints "| what | result | target | met |". With a NULL target the row only informs. */
__attribute__((format(printf, 4, 5))) void row(const char *what, const char *target, bool met,
                                               const char *format, ...);

/* Runs `measure` in a child process, and brings its `size` bytes of result back. */
void in_child(void (*measure)(void *result), void *result, size_t size);

/* Reorders the samples. */
double median(double *samples, size_t count);

double seconds_since(uint64_t start);

struct benchmark {
    const char *name;
    void (*run)(void);
};

/* Runs the benchmarks that the arguments name, or all, each in a child process. */
int run_benchmarks(const struct benchmark *benchmarks, size_t count, int argc, char **argv);

#ifdef __cplusplus
}
#endif

#endif
