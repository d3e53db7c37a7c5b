#include "base/log.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/counters.h"
#include "base/settings.h"
#include "os/file.h"
#include "os/process.h"

#define LINE_BYTES 768

/* Inode 0 stands for a stderr that was closed. */
static _Atomic uint64_t stderr_device, stderr_inode;
static _Atomic uint64_t journal_device, journal_inode;
static atomic_int spare_stderr = -1;

void log_remember_stderr(void)
{
    struct stat status;
    const bool open = fstat(STDERR_FILENO, &status) == 0;
    atomic_store(&stderr_device, open ? status.st_dev : 0);
    atomic_store(&stderr_inode, open ? status.st_ino : 0);
}

/*
 * A program that has closed stderr may have its own file on descriptor 2, and nothing tells that
 * from a deliberate redirection. One case is let through: the answer to a program's own mistaken
 * call goes to a pipe or a terminal, which is how test harnesses capture it.
 */
static bool is_stderr(int descriptor, bool answers_call)
{
    struct stat status;
    if (fstat(descriptor, &status) != 0)
        return false;
    if (status.st_dev == atomic_load(&stderr_device) && status.st_ino == atomic_load(&stderr_inode))
        return true;
    return answers_call && (S_ISFIFO(status.st_mode) || isatty(descriptor));
}

void log_remember_journal(const char *stream)
{
    uint64_t device, inode;
    if (text_number(&stream, &device) && *stream++ == ':' && text_number(&stream, &inode)) {
        atomic_store(&journal_device, device);
        atomic_store(&journal_inode, inode);
    }
}

bool log_goes_to_journal(void)
{
    return atomic_load(&journal_inode) != 0 &&
           atomic_load(&journal_inode) == atomic_load(&stderr_inode) &&
           atomic_load(&journal_device) == atomic_load(&stderr_device) &&
           is_stderr(STDERR_FILENO, false);
}

void log_hold_stderr(void)
{
    const int saved = errno;
    if (is_stderr(STDERR_FILENO, false))
        atomic_store(&spare_stderr, fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1));
    errno = saved;
}

static void write_without_signals(int descriptor, const char *line, size_t length)
{
    sigset_t raised, previous, pending;
    sigemptyset(&raised);
    sigaddset(&raised, SIGPIPE);
    sigaddset(&raised, SIGXFSZ);
    pthread_sigmask(SIG_BLOCK, &raised, &previous);
    sigpending(&pending);

    ssize_t written;
    do
        written = write(descriptor, line, length);
    while (written < 0 && errno == EINTR);

    if (written < 0 && (errno == EPIPE || errno == EFBIG)) {
        const int number = errno == EPIPE ? SIGPIPE : SIGXFSZ;
        sigemptyset(&raised);
        sigaddset(&raised, number);
        if (!sigismember(&pending, number))
            (void)sigtimedwait(&raised, NULL, &(const struct timespec){0});
    }
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
}

static void send_line(const char *line, size_t length, bool answers_call)
{
    const int file = settings_open_log_file();
    if (file >= 0) {
        write_without_signals(file, line, length);
        close(file);
        return;
    }
    const bool borrowed = process_thread_is_isolated();
    const int descriptor = borrowed ? process_borrow_stderr() : STDERR_FILENO;
    const int spare = atomic_load(&spare_stderr);
    if (is_stderr(descriptor, answers_call && !borrowed))
        write_without_signals(descriptor, line, length);
    else if (!borrowed && spare >= 0 && is_stderr(spare, false))
        write_without_signals(spare, line, length);
    if (borrowed && descriptor >= 0)
        close(descriptor);
}

static size_t append_escaped(char *line, size_t length, const char *text)
{
    for (; *text && length + sizeof "\\x00\n" < LINE_BYTES; text++) {
        const unsigned char byte = (unsigned char)*text;
        if (byte < ' ' || byte == 0x7f)
            length += (size_t)snprintf(line + length, LINE_BYTES - length, "\\x%02x", byte);
        else
            line[length++] = *text;
    }
    return length;
}

__attribute__((format(printf, 2, 0))) static void emit(const char *call, const char *format,
                                                       va_list arguments)
{
    const int saved = errno;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);

    char message[LINE_BYTES], line[LINE_BYTES];
    (void)vsnprintf(message, sizeof message, format, arguments);
    size_t length = (size_t)snprintf(line, sizeof line, "purgeable[%d]: ", (int)getpid());
    if (call)
        length = append_escaped(line, append_escaped(line, length, call), ": ");
    length = append_escaped(line, length, message);
    line[length++] = '\n';
    send_line(line, length, call != NULL);

    pthread_setcancelstate(cancel_state, NULL);
    errno = saved;
}

void log_line(enum log_level level, const char *format, ...)
{
    if (setting_value(SETTING_LOG).number < level)
        return;
    va_list arguments;
    va_start(arguments, format);
    emit(NULL, format, arguments);
    va_end(arguments);
}

void log_misuse(const char *call, int error, const char *format, ...)
{
    counter_add(COUNTER_MISUSES, 1);
    if (setting_is_on(SETTING_LOG)) {
        va_list arguments;
        va_start(arguments, format);
        emit(call, format, arguments);
        va_end(arguments);
    }
    errno = error;
}
