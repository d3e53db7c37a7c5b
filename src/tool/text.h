/* Names, sizes and colours on their way out. */
#ifndef TOOL_TEXT_H
#define TOOL_TEXT_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

enum quoting {
    QUOTING_MESSAGE,    /* What is not text becomes \xNN. */
    QUOTING_PLAIN,      /* The same, with backslashes doubled so that it can be read back. */
    QUOTING_JSON,       /* The inside of a string. A byte that is not UTF-8 becomes U+FFFD. */
    QUOTING_PROMETHEUS, /* The inside of a label's value. */
};

/* Writes any bytes as valid UTF-8 that cannot steer a terminal or leave its field. */
void text_print(FILE *out, const char *text, enum quoting quoting);

/* Wraps text of our own, on a line that is `indent` columns in, and ends the last line. */
void text_paragraph(FILE *out, int indent, const char *text);

/* Returned by value, so that several can be arguments of one printf. */
struct label {
    char text[24];
};

/* Such as "1.50 GiB". UINT64_MAX is "none". */
struct label text_size(uint64_t bytes);
struct label text_count(uint64_t count);

/* Such as "1.50G", in at most five characters. UINT64_MAX is "-". */
struct label text_short_size(uint64_t bytes);

/* Such as "93%", or "-" if there is no whole. */
struct label text_share(uint64_t part, uint64_t whole);

enum style {
    STYLE_NORMAL,
    STYLE_HEADING,
    STYLE_GOOD,
    STYLE_NEAR,
    STYLE_BAD
};

/* Whether stdout is a terminal that understands escape sequences. */
bool text_on_terminal(void);

/* What switches stdout to the style: "" unless it is a terminal and NO_COLOR is not set. */
const char *text_style(enum style style);

/* The style for RSS that stands so against its threshold. */
enum style text_style_of(uint64_t rss, uint64_t threshold);

#endif
