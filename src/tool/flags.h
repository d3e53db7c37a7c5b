/* Settings as they are spelt on the command line. */
#ifndef TOOL_FLAGS_H
#define TOOL_FLAGS_H

#include "base/settings.h"

/* Finds the setting that the first `length` bytes name, with '-' or '_' between the words. */
bool flag_find(const char *name, size_t length, enum setting *setting);

/* Whether the setting is just on or off. */
bool flag_is_switch(enum setting setting);

/* Stores the value in this process's table, or exits with EXIT_USAGE, calling it `label`. */
void flag_store(enum setting setting, const char *label, const char *value);

/* Describes each flag on stdout. */
void flags_print_help(void);

#endif
