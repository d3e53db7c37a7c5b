/* One program holds every target, and $FUZZ_TARGET picks among them. */
#ifndef FUZZ_FUZZ_H
#define FUZZ_FUZZ_H

#include "support/support.h"

/* `text` is a copy of the input that may be written to, with a NUL after its `size` bytes. */
void fuzz_settings(char *text, size_t size);
void fuzz_system(char *text, size_t size);
void fuzz_channel(char *text, size_t size);
void fuzz_calls(char *text, size_t size);

#endif
