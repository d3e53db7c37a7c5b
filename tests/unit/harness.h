/* What the Criterion tests share. Each test has a process, and so a library, of its own. */
#ifndef UNIT_HARNESS_H
#define UNIT_HARNESS_H

#include <criterion/criterion.h>
#include <errno.h>

#include "support/support.h"

/* Declares a suite. The limit is only there to end a hang. */
#define SUITE(name) TestSuite(name, .timeout = 120)

#define assert_fails(failed, error)                                                                \
    do {                                                                                           \
        errno = 0;                                                                                 \
        const bool call_failed = (failed);                                                         \
        const int call_error = errno;                                                              \
        cr_assert(call_failed, "%s is false", #failed);                                            \
        cr_assert_eq(call_error, error, "%s set errno %d, not %s", #failed, call_error, #error);   \
    } while (0)

/* No thread, no threshold and no offers, so that only what the test does happens. */
void leave_alone(void);

/* Sends the library's log to memory. */
void capture_log(void);

/* What has been logged since the last call. */
const char *take_log(void);

/* Checks that exactly one line has been logged since the last call, and that it has `text`. */
void assert_logged(const char *text);

/* Skips the test unless MADV_PAGEOUT drops offered pages here. */
void need_page_out(void);

/* Sanitizers add to RSS, and bring a malloc and signal handlers of their own. */
void skip_if_sanitized(void);

/* Runs `body` in a forked child, which uses REQUIRE, and returns its wait status. */
int status_of_child(void (*body)(void *context), void *context);

size_t thread_count(void);

#endif
