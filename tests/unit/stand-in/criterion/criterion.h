/*
 * A stand-in for Criterion, which cannot start under TSan, and which Debian does not build for
 * ppc64el. This runs the same tests, each in a forked process, and has only the macros that they
 * use.
 *
 * usage: unit [--parallel] [--verbose] [PATTERN | !PATTERN]...
 * The last pattern that matches SUITE::TEST says whether it runs. With no match, it does.
 * --parallel runs a test on each processor, as Criterion does.
 */
#ifndef STAND_IN_CRITERION_H
#define STAND_IN_CRITERION_H

#include <fnmatch.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "os/clock.h"

#define STAND_IN_SKIPPED 77
/* Tests take about so many times as long under TSan or emulation. */
#define STAND_IN_SLOWNESS 8

struct stand_in_options {
    const char *name;
    void (*init)(void);
    void (*fini)(void);
    unsigned timeout;
};

struct stand_in_test {
    void (*body)(void);
    const struct stand_in_options *suite;
    struct stand_in_options options;
};

#define TestSuite(suite, ...)                                                                      \
    static const struct stand_in_options suite##_suite = {#suite, __VA_ARGS__}

/* The linker gathers a pointer to each test into one section. */
#define Test(suite, test, ...)                                                                     \
    static void suite##_##test(void);                                                              \
    __attribute__((used, section("stand_in_tests"))) static const struct stand_in_test             \
        *const suite##_##test##_entry =                                                            \
            &(const struct stand_in_test){suite##_##test, &suite##_suite, {#test, __VA_ARGS__}};   \
    static void suite##_##test(void)

#define stand_in_end(code, ...) (printf("  " __VA_ARGS__), printf("\n"), exit(code))
#define cr_skip_test(...) stand_in_end(STAND_IN_SKIPPED, __VA_ARGS__)
#define cr_assert(condition, ...)                                                                  \
    ((condition)                                                                                   \
         ? (void)0                                                                                 \
         : (printf("%s:%d: %s", __FILE__, __LINE__, #condition), stand_in_end(1, __VA_ARGS__)))
#define stand_in_compare(a, relation, b, ...)                                                      \
    do {                                                                                           \
        const __typeof__(1 ? (a) : (b)) stand_in_a = (a), stand_in_b = (b);                        \
        if (!(stand_in_a relation stand_in_b)) {                                                   \
            printf("%s:%d: %s, with %jd and %jd", __FILE__, __LINE__, #a " " #relation " " #b,     \
                   (intmax_t)stand_in_a, (intmax_t)stand_in_b);                                    \
            stand_in_end(1, __VA_ARGS__);                                                          \
        }                                                                                          \
    } while (0)
#define cr_assert_not(condition, ...) cr_assert(!(condition), __VA_ARGS__)
#define cr_assert_null(pointer, ...) cr_assert(!(pointer), __VA_ARGS__)
#define cr_assert_eq(a, b, ...) stand_in_compare(a, ==, b, __VA_ARGS__)
#define cr_assert_neq(a, b, ...) stand_in_compare(a, !=, b, __VA_ARGS__)
#define cr_assert_lt(a, b, ...) stand_in_compare(a, <, b, __VA_ARGS__)
#define cr_assert_leq(a, b, ...) stand_in_compare(a, <=, b, __VA_ARGS__)
#define cr_assert_gt(a, b, ...) stand_in_compare(a, >, b, __VA_ARGS__)
#define cr_assert_geq(a, b, ...) stand_in_compare(a, >=, b, __VA_ARGS__)
#define cr_assert_str_eq(a, b, ...) cr_assert(strcmp(a, b) == 0, __VA_ARGS__)
#define cr_assert_str_empty(text, ...) cr_assert((text)[0] == '\0', __VA_ARGS__)

static inline pid_t stand_in_start(const struct stand_in_test *test)
{
    fflush(stdout);
    const pid_t child = fork();
    if (child == 0) {
        alarm(test->suite->timeout * STAND_IN_SLOWNESS);
        if (test->suite->fini)
            atexit(test->suite->fini);
        if (test->suite->init)
            test->suite->init();
        if (test->options.init)
            test->options.init();
        test->body();
        exit(0);
    }
    return child;
}

struct stand_in_job {
    pid_t child; /* 0 if there is none. */
    char name[256];
    uint64_t began;
};

struct stand_in_counts {
    int passed, failed, skipped;
};

/* Waits for any test to end, and returns its place. */
static inline struct stand_in_job *stand_in_finish(struct stand_in_job *jobs, bool verbose,
                                                   struct stand_in_counts *counts)
{
    int status;
    const pid_t child = wait(&status);
    cr_assert_gt(child, 0);
    struct stand_in_job *job = jobs;
    while (job->child != child)
        job++;
    job->child = 0;
    if (WIFSIGNALED(status))
        printf("  %s\n", strsignal(WTERMSIG(status)));
    const int code = WIFEXITED(status) ? WEXITSTATUS(status) : 1;
    ++*(code == 0                  ? &counts->passed
        : code == STAND_IN_SKIPPED ? &counts->skipped
                                   : &counts->failed);
    if (code != 0 || verbose)
        printf("[%s] %s (%.1f s)\n",
               code == 0                  ? "PASS"
               : code == STAND_IN_SKIPPED ? "SKIP"
                                          : "FAIL",
               job->name, (double)(clock_now() - job->began) / (double)SECOND);
    return job;
}

static inline bool stand_in_wants(const char *name, char **patterns)
{
    bool wanted = true;
    for (; *patterns; patterns++) {
        const bool negated = **patterns == '!';
        if (fnmatch(*patterns + negated, name, 0) == 0)
            wanted = !negated;
    }
    return wanted;
}

extern const struct stand_in_test *const __start_stand_in_tests[];
extern const struct stand_in_test *const __stop_stand_in_tests[];

/* Weak, since every test file has a copy. */
__attribute__((weak)) int main(int argc, char **argv)
{
    bool verbose = false, parallel = false;
    for (; argc > 1 && argv[1][0] == '-'; argc--, argv++) {
        verbose |= strcmp(argv[1], "--verbose") == 0;
        parallel |= strcmp(argv[1], "--parallel") == 0;
    }
    const long places = parallel ? sysconf(_SC_NPROCESSORS_ONLN) : 1;
    struct stand_in_job jobs[places];
    struct stand_in_counts counts = {0};
    long used = 0;
    for (const struct stand_in_test *const *test = __start_stand_in_tests;
         test < __stop_stand_in_tests; test++) {
        struct stand_in_job job;
        snprintf(job.name, sizeof job.name, "%s::%s", (*test)->suite->name, (*test)->options.name);
        if (!stand_in_wants(job.name, argv + 1)) {
            printf("[OMIT] %s\n", job.name);
            continue;
        }
        struct stand_in_job *const place =
            used < places ? &jobs[used++] : stand_in_finish(jobs, verbose, &counts);
        job.began = clock_now();
        job.child = stand_in_start(*test);
        cr_assert_gt(job.child, 0);
        *place = job;
    }
    while (used-- > 0)
        (void)stand_in_finish(jobs, verbose, &counts);
    printf("%d passed, %d failed, %d skipped\n", counts.passed, counts.failed, counts.skipped);
    return counts.failed > 0 || counts.passed == 0;
}

#endif
