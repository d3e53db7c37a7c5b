/*
 * How much of a freed block has pages of its own. A part may never have been touched, may only have
 * been read, which maps the kernel's one page of zeros, or may have been dropped by the program. If
 * that passed for kept pages, it would be reused while the real ones sat idle.
 */
#ifndef KEEPER_FILLED_H
#define KEEPER_FILLED_H

#include <stddef.h>

/*
 * Buffers are filled from the front. This is how far nearly every page is there. It never touches
 * the range itself, which the program may have protected behind the shim's back.
 */
size_t filled_prefix(char *start, size_t size);

#endif
