/* Sizes, times and percentages as people write them. Case and the locale play no part. */
#ifndef BASE_PARSE_H
#define BASE_PARSE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* No quantity is larger, which leaves bits to tag it with. */
#define QUANTITY_MAX ((UINT64_C(1) << 60) - 1)

/* A percentage is held in millionths of the whole. */
#define WHOLE UINT64_C(1000000)

/* Text that need not end with a NUL. */
struct slice {
    const char *start;
    size_t length;
};

/* The text without the white space and the matching quotes around it. */
struct slice slice_trim(const char *text);

/* Whether the text is `word`, which is in lower case. */
bool slice_is(struct slice text, const char *word);

/* "on", "yes", "true" or "1". */
bool parse_on(struct slice text);

/* Bytes, in powers of 1024: "256M", "256 MiB", "0.25g". */
bool parse_size(struct slice text, uint64_t *bytes);

/* "500ms", "1.5s", "2min". A bare number is seconds. */
bool parse_duration(struct slice text, uint64_t *nanoseconds);

/* Above 0% and up to 100%. */
bool parse_percentage(struct slice text, uint64_t *millionths);

/* Each writes the shortest exact text that its parser reads back, and returns as snprintf does. */
int format_size(char *buffer, size_t size, uint64_t bytes);
int format_duration(char *buffer, size_t size, uint64_t nanoseconds);
int format_percentage(char *buffer, size_t size, uint64_t millionths);

#endif
