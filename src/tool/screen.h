/* The terminal, while a live view has it. It is put back whatever signal ends the command. */
#ifndef TOOL_SCREEN_H
#define TOOL_SCREEN_H

#include <stddef.h>
#include <stdint.h>

struct screen_size {
    size_t columns, rows;
};

enum screen_event {
    SCREEN_TIME_UP,
    SCREEN_REDRAW,
    SCREEN_QUIT
};

void screen_open(void);
void screen_close(void);

struct screen_size screen_size(void);

/* Replaces what is shown by as much of the text as fits. */
void screen_show(const char *text);

/* Waits for the time, a key or a change of size. */
enum screen_event screen_wait(uint64_t deadline);

#endif
