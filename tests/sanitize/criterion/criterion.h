/*
 * A stand-in for Criterion, for the build with TSan alone. Criterion maps its shared memory at
 * addresses that TSan keeps for itself, and cannot start. This runs the same tests, each in a
 * forked process, and has only the macros that they use. Their messages are dropped.
 */
#ifndef SANITIZE_CRITERION_H
#define SANITIZE_CRITERION_H

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define STAND_IN_SKIPPED 77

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

#define cr_assert(condition, ...)                                                                  \
    ((condition) ? (void)0 : (printf("%s:%d: %s\n", __FILE__, __LINE__, #condition), exit(1)))
#define cr_assert_not(condition, ...) cr_assert(!(condition))
#define cr_assert_null(pointer, ...) cr_assert(!(pointer))
#define cr_assert_eq(a, b, ...) cr_assert((a) == (b))
#define cr_assert_neq(a, b, ...) cr_assert((a) != (b))
#define cr_assert_lt(a, b, ...) cr_assert((a) < (b))
#define cr_assert_leq(a, b, ...) cr_assert((a) <= (b))
#define cr_assert_gt(a, b, ...) cr_assert((a) > (b))
#define cr_assert_geq(a, b, ...) cr_assert((a) >= (b))
#define cr_assert_str_eq(a, b, ...) cr_assert(strcmp(a, b) == 0)
#define cr_assert_str_empty(text, ...) cr_assert((text)[0] == '\0')
#define cr_skip_test(...) exit(STAND_IN_SKIPPED)

static inline pid_t stand_in_start(const struct stand_in_test *test)
{
    fflush(stdout);
    const pid_t child = fork();
    if (child == 0) {
        /* Under TSan a test is slow, and it shares the processors. */
        alarm(4 * test->suite->timeout);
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

extern const struct stand_in_test *const __start_stand_in_tests[];
extern const struct stand_in_test *const __stop_stand_in_tests[];

/* Weak, since every test file has a copy. As Criterion does, it runs a test on each processor. */
__attribute__((weak)) int main(void)
{
    int passed = 0, failed = 0, skipped = 0;
    const struct stand_in_test *const *const tests = __start_stand_in_tests;
    const long count = __stop_stand_in_tests - tests, jobs = sysconf(_SC_NPROCESSORS_ONLN);
    pid_t children[count];
    for (long started = 0, ended = 0; ended < count; ended++) {
        for (; started < count && started - ended < jobs; started++)
            cr_assert_gt(children[started] = stand_in_start(tests[started]), 0);
        int status;
        const pid_t child = wait(&status);
        long index = started - 1;
        while (index >= 0 && children[index] != child)
            index--;
        cr_assert_geq(index, 0);
        const int code = WIFEXITED(status) ? WEXITSTATUS(status) : 1;
        ++*(code == 0 ? &passed : code == STAND_IN_SKIPPED ? &skipped : &failed);
        if (code != 0)
            printf("[%s] %s::%s\n", code == STAND_IN_SKIPPED ? "SKIP" : "FAIL",
                   tests[index]->suite->name, tests[index]->options.name);
    }
    printf("%d passed, %d failed, %d skipped\n", passed, failed, skipped);
    return failed > 0 || passed == 0;
}

#endif
