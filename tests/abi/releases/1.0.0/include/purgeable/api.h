/* What the other headers of libpurgeable share. Programs include <purgeable.h> instead. */
#ifndef PURGEABLE_API_H
#define PURGEABLE_API_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if defined(__GNUC__)
#define PURGEABLE_API __attribute__((visibility("default")))
#else
#define PURGEABLE_API
#endif

#endif
