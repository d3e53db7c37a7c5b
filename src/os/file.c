#include "os/file.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <string.h>
#include <unistd.h>

#include "os/numbers.h"
#include "os/process.h"
#include "os/sync.h"

#define OPEN_FLAGS (O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK)

struct input {
    int descriptor;
    int cancel_state;
};

static bool input_open(struct input *input, const char *path)
{
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &input->cancel_state);
    input->descriptor = open(path, OPEN_FLAGS);
    if (input->descriptor < 0)
        pthread_setcancelstate(input->cancel_state, NULL);
    return input->descriptor >= 0;
}

static void input_close(const struct input *input)
{
    close(input->descriptor);
    pthread_setcancelstate(input->cancel_state, NULL);
}

/* Reads until the buffer is full or the file ends. */
static ssize_t input_fill(const struct input *input, char *buffer, size_t size)
{
    size_t filled = 0;
    while (filled < size) {
        const ssize_t got = read(input->descriptor, buffer + filled, size - filled);
        if (got == 0)
            break;
        if (got > 0)
            filled += (size_t)got;
        else if (errno != EINTR)
            return -1;
    }
    return (ssize_t)filled;
}

bool file_read(const char *path, char *buffer, size_t size)
{
    struct input input;
    if (!input_open(&input, path))
        return false;
    const ssize_t length = input_fill(&input, buffer, size - 1);
    input_close(&input);
    buffer[length < 0 ? 0 : length] = '\0';
    return length >= 0;
}

/* FNV-1a. */
static uint64_t hash_of(const char *path)
{
    uint64_t hash = UINT64_C(0xcbf29ce484222325);
    for (; *path; path++)
        hash = (hash ^ (unsigned char)*path) * UINT64_C(0x100000001b3);
    return hash;
}

static void close_all(struct open_files *files)
{
    while (files->count > 0)
        close(files->entries[--files->count].descriptor);
}

static int find_or_open(struct open_files *files, const char *path)
{
    /* What an earlier thread, or the parent's, left open went with its table. */
    static THREAD_LOCAL bool owner;
    if (!owner)
        files->count = 0;
    owner = true;

    const uint64_t hash = hash_of(path);
    for (size_t i = 0; i < files->count; i++) {
        if (files->entries[i].path_hash == hash)
            return files->entries[i].descriptor;
    }
    if (files->count == COUNT_OF(files->entries))
        close_all(files);
    const int descriptor = open(path, OPEN_FLAGS);
    if (descriptor >= 0) {
        files->entries[files->count].path_hash = hash;
        files->entries[files->count++].descriptor = descriptor;
    }
    return descriptor;
}

bool file_reread(struct open_files *files, const char *path, char *buffer, size_t size)
{
    if (!process_thread_is_isolated())
        return file_read(path, buffer, size);
    const int descriptor = find_or_open(files, path);
    if (descriptor < 0 && errno != EMFILE)
        return false;
    /* The kernel makes these files in one piece, so one read gets all. */
    const ssize_t length = descriptor < 0 ? -1 : pread(descriptor, buffer, size - 1, 0);
    if (length >= 0) {
        buffer[length] = '\0';
        return true;
    }
    /* Descriptors have run out, or the group was removed and may have been made again. */
    close_all(files);
    return file_read(path, buffer, size);
}

bool file_each_line(const char *path, char *buffer, size_t size,
                    void (*visit)(char *line, void *context), void *context)
{
    struct input input;
    if (!input_open(&input, path))
        return false;
    size_t held = 0;
    bool overlong = false;
    ssize_t got;
    while ((got = input_fill(&input, buffer + held, size - 1 - held)) > 0) {
        const char *const end = buffer + held + got;
        char *line = buffer;
        for (char *stop; (stop = memchr(line, '\n', (size_t)(end - line))); line = stop + 1) {
            *stop = '\0';
            if (!overlong)
                visit(line, context);
            overlong = false;
        }
        held = (size_t)(end - line);
        if (held == size - 1) {
            overlong = true;
            held = 0;
        }
        memmove(buffer, line, held);
    }
    input_close(&input);
    if (got == 0 && held > 0 && !overlong) {
        buffer[held] = '\0';
        visit(buffer, context);
    }
    return got == 0;
}

bool text_number(const char **text, uint64_t *number)
{
    const char *next = *text + strspn(*text, " \t");
    if (*next < '0' || *next > '9')
        return false;
    uint64_t value = 0;
    for (; *next >= '0' && *next <= '9'; next++) {
        if (__builtin_mul_overflow(value, 10U, &value) ||
            __builtin_add_overflow(value, (uint64_t)(*next - '0'), &value))
            value = UINT64_MAX;
    }
    *text = next;
    *number = value;
    return true;
}

bool text_field(const char *text, const char *key, uint64_t *number)
{
    const size_t length = strlen(key);
    for (const char *line = text; (line = strstr(line, key)); line += length) {
        if ((line == text || line[-1] == '\n') && (line[length] == ' ' || line[length] == ':')) {
            line += length + 1;
            return text_number(&line, number);
        }
    }
    return false;
}
