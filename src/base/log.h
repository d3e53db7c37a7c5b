/*
 * One line at a time, to stderr or `log_file`. Nothing here allocates, changes errno, raises
 * SIGPIPE or is a cancellation point. Control characters are escaped, so a user's text in a
 * message cannot start a line of its own.
 */
#ifndef BASE_LOG_H
#define BASE_LOG_H

#include <stdbool.h>

#define LOG_FORMAT(index) __attribute__((cold, format(printf, index, (index) + 1)))

enum log_level {
    LOG_OFF,
    LOG_WARN,
    LOG_INFO,
    LOG_DEBUG
};

/* Notes which file stderr is. If the program puts another there, that one gets no line. */
void log_remember_stderr(void);

/* Takes the value of $JOURNAL_STREAM, by which systemd says which socket is the journal's. */
void log_remember_journal(const char *stream);

/* Whether the caller's stderr is that socket. errno is not kept. */
bool log_goes_to_journal(void);

/* Keeps a copy of stderr open for good, so it is only for a process that is exiting. */
void log_hold_stderr(void);

/* Writes the line if the `log` setting is at least `level`. LOG_OFF always writes. */
LOG_FORMAT(2) void log_line(enum log_level level, const char *format, ...);

/* Reports a mistake in a call to the public function `call`, and sets errno to `error`. */
LOG_FORMAT(3) void log_misuse(const char *call, int error, const char *format, ...);

#endif
