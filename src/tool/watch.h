/* The live view of purgeable stat --watch. */
#ifndef TOOL_WATCH_H
#define TOOL_WATCH_H

#include <stdint.h>

#include "tool/selection.h"

/* Draws on the terminal until the user quits or the process ends. Returns the exit status. */
int watch_live(const struct selection *selection, uint64_t interval);

#endif
