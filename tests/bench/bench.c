#include "bench/bench.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

void row(const char *what, const char *target, bool met, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    printf("| %s | ", what);
    vprintf(format, arguments);
    va_end(arguments);
    printf(" | %s | %s |\n", target ? target : "", !target ? "" : met ? "yes" : "**no**");
    fflush(stdout);
}

void in_child(void (*measure)(void *result), void *result, size_t size)
{
    void *const shared =
        mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    REQUIRE(shared != MAP_FAILED);
    memcpy(shared, result, size);
    const pid_t child = fork();
    if (child == 0) {
        measure(shared);
        _exit(0);
    }
    int status;
    REQUIRE(child > 0 && waitpid(child, &status, 0) == child && status == 0);
    memcpy(result, shared, size);
    munmap(shared, size);
}

static int compare(const void *left, const void *right)
{
    const double a = *(const double *)left, b = *(const double *)right;
    return (a > b) - (a < b);
}

double median(double *samples, size_t count)
{
    qsort(samples, count, sizeof *samples, compare);
    return samples[count / 2];
}

double seconds_since(uint64_t start)
{
    return (double)(clock_now() - start) / SECOND;
}

static void run_one(void *benchmark)
{
    ((const struct benchmark *)benchmark)->run();
}

int run_benchmarks(const struct benchmark *benchmarks, size_t count, int argc, char **argv)
{
    int ran = 0;
    for (size_t i = 0; i < count; i++) {
        bool chosen = argc < 2;
        for (int argument = 1; argument < argc; argument++)
            chosen = chosen || strcmp(argv[argument], benchmarks[i].name) == 0;
        if (chosen) {
            struct benchmark benchmark = benchmarks[i];
            in_child(run_one, &benchmark, sizeof benchmark);
            ran++;
        }
    }
    if (ran >= argc - 1)
        return 0;
    fprintf(stderr, "the benchmarks here are:");
    for (size_t i = 0; i < count; i++)
        fprintf(stderr, " %s", benchmarks[i].name);
    fprintf(stderr, "\n");
    return 2;
}
