/*
 * The kernel's small text files. Nothing here allocates, keeps a descriptor in the program's table
 * or is a cancellation point, so it may run inside the program's malloc. errno is not kept.
 */
#ifndef OS_FILE_H
#define OS_FILE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Reads as much of the file as fits, and ends it with a NUL. */
bool file_read(const char *path, char *buffer, size_t size);

/* Files that an isolated thread has left open. It may use only one set. The caller synchronises. */
struct open_files {
    size_t count;
    struct {
        uint64_t path_hash;
        int descriptor;
    } entries[32];
};

/*
 * As file_read, for a file that is read again and again. A thread with a descriptor table of its
 * own leaves it open, which costs a third as much, and needs no memory from a cgroup that is out
 * of it.
 */
bool file_reread(struct open_files *files, const char *path, char *buffer, size_t size);

/* Calls `visit` on each line, without its newline. A line too long for `buffer` is passed over. */
bool file_each_line(const char *path, char *buffer, size_t size,
                    void (*visit)(char *line, void *context), void *context);

/* Reads a decimal number after any blanks, and moves past it. One too large is UINT64_MAX. */
bool text_number(const char **text, uint64_t *number);

/* Reads the number on the line that starts with `key` and then a blank or a colon. */
bool text_field(const char *text, const char *key, uint64_t *number);

#endif
