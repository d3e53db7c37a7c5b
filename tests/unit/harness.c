#include "unit/harness.h"

#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

static int log_descriptor = -1;

void leave_alone(void)
{
    configure("background", "off");
    configure("rss_threshold", "off");
    configure("system_pressure", "off");
    configure("offer_after", "off");
}

void capture_log(void)
{
    char path[64];
    log_descriptor = memfd_create("log", 0);
    cr_assert_geq(log_descriptor, 0);
    snprintf(path, sizeof path, "/proc/self/fd/%d", log_descriptor);
    configure("log_file", path);
}

const char *take_log(void)
{
    static char text[16384];
    const ssize_t length = read(log_descriptor, text, sizeof text - 1);
    cr_assert_geq(length, 0);
    text[length] = '\0';
    return text;
}

void assert_logged(const char *text)
{
    const char *const log = take_log();
    cr_assert(strstr(log, text), "\"%s\" is not in the log: %s", text, log);
    cr_assert_eq(strchr(log, '\n'), log + strlen(log) - 1, "not one line: %s", log);
}

void need_page_out(void)
{
    const size_t size = (size_t)getpagesize();
    char *const memory = map_touched(size);
    const bool works = madvise(memory, size, MADV_FREE) == 0 && force_out(memory);
    munmap(memory, size);
    if (!works)
        cr_skip_test("MADV_PAGEOUT does not drop offered pages on this kernel");
}

__attribute__((weak)) void sanitizer_marker(void) __asm__("__sanitizer_print_stack_trace");

void skip_if_sanitized(void)
{
    if (sanitizer_marker)
        cr_skip_test("a sanitizer would distort it");
}

int status_of_child(void (*body)(void *context), void *context)
{
    const pid_t child = fork();
    cr_assert_geq(child, 0);
    if (child == 0) {
        signal(SIGABRT, SIG_DFL);
        alarm(60);
        body(context);
        _exit(0);
    }
    int status;
    cr_assert_eq(waitpid(child, &status, 0), child);
    return status;
}

size_t thread_count(void)
{
    return status_field("Threads");
}
