#include "tool/command.h"

#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "channel/protocol.h"
#include "tool/text.h"

__attribute__((format(printf, 1, 0))) static void emit(const char *format, va_list arguments)
{
    char message[2 * PATH_MAX];
    (void)vsnprintf(message, sizeof message, format, arguments);
    fputs("purgeable: ", stderr);
    text_print(stderr, message, QUOTING_MESSAGE);
    fputc('\n', stderr);
}

void complain(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    emit(format, arguments);
    va_end(arguments);
}

void fail_usage(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    emit(format, arguments);
    va_end(arguments);
    fputs("Try 'purgeable --help'.\n", stderr);
    exit(EXIT_USAGE);
}

void *checked(void *memory)
{
    if (!memory) {
        complain("out of memory");
        exit(EXIT_FAILURE);
    }
    return memory;
}

char *format_new(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    char *text;
    const int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return checked(length < 0 ? NULL : text);
}

bool is_help_flag(const char *argument)
{
    return strcmp(argument, "--help") == 0 || strcmp(argument, "-h") == 0;
}

pid_t pid_argument(const char *argument)
{
    uint64_t pid;
    if (!protocol_number(argument, &pid) || pid == 0 || pid > INT_MAX)
        fail_usage("\"%s\" is not a PID", argument);
    return (pid_t)pid;
}
