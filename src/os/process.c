#include "os/process.h"

#include <fcntl.h>
#include <linux/close_range.h>
#include <sched.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "os/file.h"
#include "os/numbers.h"
#include "os/pages.h"
#include "os/seccomp.h"
#include "os/sync.h"

/* /proc/self/statm reads as zeros once the main thread has ended. */
static const char statm_path[] = "/proc/thread-self/statm";

static THREAD_LOCAL bool isolated, has_stderr;
/* An isolated thread keeps statm open, which makes its look several times cheaper. */
static THREAD_LOCAL int statm_descriptor = -1;

bool process_parse_statm(const char *text, struct resident *resident)
{
    uint64_t size, pages, shared;
    if (!text_number(&text, &size) || !text_number(&text, &pages) || !text_number(&text, &shared))
        return false;
    resident->total = saturating_mul(pages, page_size());
    resident->file = saturating_mul(min_u64(shared, pages), page_size());
    resident->mapped = saturating_mul(size, page_size());
    uint64_t code, unused, data;
    const bool whole =
        text_number(&text, &code) && text_number(&text, &unused) && text_number(&text, &data);
    resident->writable = whole ? saturating_mul(data, page_size()) : 0;
    return true;
}

bool process_read_resident(struct resident *resident)
{
    char text[128];
    if (statm_descriptor >= 0) {
        const ssize_t length = pread(statm_descriptor, text, sizeof text - 1, 0);
        text[length < 0 ? 0 : length] = '\0';
    } else if (!file_read(statm_path, text, sizeof text)) {
        return false;
    }
    return process_parse_statm(text, resident);
}

static struct address_room room_under(__rlimit_resource_t resource, uint64_t used)
{
    struct rlimit limit;
    if (getrlimit(resource, &limit) != 0 || limit.rlim_cur == RLIM_INFINITY || used == 0)
        return (struct address_room){UNLIMITED, UNLIMITED};
    return (struct address_room){limit.rlim_cur, saturating_sub(limit.rlim_cur, used)};
}

struct address_room process_address_room(const struct resident *resident)
{
    const struct address_room all = room_under(RLIMIT_AS, resident->mapped);
    const struct address_room data = room_under(RLIMIT_DATA, resident->writable);
    return data.left < all.left ? data : all;
}

bool process_parse_stat(const char *text, uint64_t *live_threads)
{
    enum {
        STATE_FIELD = 3,
        THREADS_FIELD = 20
    };
    /* The command name before it may hold spaces and brackets. */
    const char *field = strrchr(text, ')');
    if (!field || field[1] != ' ')
        return false;
    field++;
    const bool leader_ended = field[1] == 'Z';
    for (int number = STATE_FIELD; field && number < THREADS_FIELD; number++)
        field = strchr(field + 1, ' ');
    if (!field || !text_number(&field, live_threads))
        return false;
    *live_threads = saturating_sub(*live_threads, leader_ended);
    return true;
}

bool process_count_threads(uint64_t *count)
{
    char text[512];
    return file_read("/proc/self/stat", text, sizeof text) && process_parse_stat(text, count);
}

/* Before Linux 5.9, the table is copied and then emptied one descriptor at a time. */
static bool isolate_by_copy(unsigned first)
{
    char status[2048];
    uint64_t slots;
    if (!file_read("/proc/thread-self/status", status, sizeof status) ||
        !text_field(status, "FDSize", &slots) || unshare(CLONE_FILES) != 0)
        return false;
    /* The program may have grown the table since it was measured. */
    for (uint64_t descriptor = first; descriptor < 4 * slots; descriptor++)
        close((int)descriptor);
    return true;
}

bool process_isolate_thread(bool may_hold_stderr)
{
    has_stderr = may_hold_stderr && seccomp_is_filtering();
    const unsigned first = has_stderr ? STDERR_FILENO + 1 : 0;
    isolated =
        syscall(SYS_close_range, first, ~0U, CLOSE_RANGE_UNSHARE) == 0 || isolate_by_copy(first);
    if (!isolated)
        return false;
    if (has_stderr) {
        close(STDIN_FILENO);
        close(STDOUT_FILENO);
    }
    /* Whatever writes to descriptor 2 from this thread must not reach a socket or a PSI file. */
    for (int standard = 0; standard < (has_stderr ? 2 : 3); standard++)
        (void)eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    statm_descriptor = open(statm_path, O_RDONLY | O_CLOEXEC);
    return true;
}

bool process_thread_is_isolated(void)
{
    return isolated;
}

int process_borrow_stderr(void)
{
    if (has_stderr)
        return fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0);
    const long process = seccomp_is_filtering() ? -1 : syscall(SYS_pidfd_open, getpid(), 0U);
    if (process >= 0) {
        const long borrowed = syscall(SYS_pidfd_getfd, process, STDERR_FILENO, 0U);
        close((int)process);
        if (borrowed >= 0)
            return (int)borrowed;
    }
    /* Opening it anew cannot reach a socket, and does not share a file's offset. */
    return open("/proc/self/fd/2", O_WRONLY | O_APPEND | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
}
