/*
 * How much of a freed block has pages of its own. A part may never have been touched, may only have
 * been read, which maps the kernel's one page of zeros, or may have been dropped by the program. If
 * that passed for kept pages, it would be reused while the real ones sat idle.
 */
#ifndef KEEPER_FILLED_H
#define KEEPER_FILLED_H

#include <stdbool.h>
#include <stddef.h>

/* For a range that was filled once: reads a few words, and says whether they show it still to be.
 */
bool filled_at_a_glance(const char *start, size_t size);

/*
 * Buffers are filled from the front. This is how far nearly every page is there. It makes system
 * calls, and writes to the range, so that a glance is enough next time.
 */
size_t filled_prefix(char *start, size_t size);

#endif
