/* The live view of purgeable stat --watch. */
#ifndef TOOL_WATCH_H
#define TOOL_WATCH_H

#include <stdint.h>
#include <sys/types.h>

/* Draws on the terminal until the user quits or the process ends. Returns the exit status. */
int watch_live(pid_t pid, uint64_t interval);

#endif
