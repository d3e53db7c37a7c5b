/*
 * What the command and a process say to each other. Everything here is pure.
 *
 * A connection carries one request, which is one line, and then one reply:
 *
 *     stat                  version TEXT
 *                           counter NAME NUMBER        for each statistic
 *                           setting NAME TEXT          for each setting
 *                           cache SERIAL TEXT          for each cache, and after it
 *                           cache_counter NAME NUMBER  for each of its statistics
 *     trim BYTES            freed BYTES
 *     set NAME VALUE
 *
 * Every reply ends with the line "end VERDICT". In TEXT, a byte that is not a visible ASCII
 * character, or is '%', is written as '%' and two hexadecimal digits. A reader passes over the
 * lines, names and trailing words that it does not know, so a later release may add them.
 */
#ifndef CHANNEL_PROTOCOL_H
#define CHANNEL_PROTOCOL_H

#include "base/settings.h"

/* An abstract socket's name is this, the pid as the process sees it, '/' and a random number. */
#define CHANNEL_PREFIX "purgeable/"

/* The longest request, with its newline. */
#define REQUEST_BYTES 256

enum verdict {
    VERDICT_OK,
    VERDICT_DENIED,
    VERDICT_BUSY, /* The request was not carried out, and may be sent again. */
    VERDICT_NO_MEMORY,
    VERDICT_BAD_REQUEST,
    VERDICT_BAD_NAME,
    VERDICT_BAD_VALUE,
    VERDICT_FIXED, /* See protocol_may_set. */
    VERDICT_UNKNOWN
};

enum request_kind {
    REQUEST_STAT,
    REQUEST_TRIM,
    REQUEST_SET
};

struct request {
    enum request_kind kind;
    uint64_t bytes;            /* For a trim. */
    enum setting setting;      /* For a set, */
    char value[REQUEST_BYTES]; /* with a value that the setting accepts. */
};

/* Whether the channel may change the setting. */
bool protocol_may_set(enum setting setting);

/* Reads a request from any bytes. `line` comes without its newline. */
enum verdict request_parse(const char *line, size_t length, struct request *request);

/* Writes the request with its newline, and returns as snprintf does. */
int request_format(const struct request *request, char *buffer, size_t size);

const char *verdict_word(enum verdict verdict);
enum verdict verdict_find(const char *word);

/* Reads a word that is a decimal number and nothing else. NULL is no number. */
bool protocol_number(const char *word, uint64_t *number);

/* A reply being written. What does not fit is dropped, but still counts in `length`. */
struct encoder {
    char *data;
    size_t size;
    size_t length;
};

/* Each adds one word to the line. */
void encoder_text(struct encoder *encoder, const char *text);
void encoder_number(struct encoder *encoder, uint64_t number);

/* Starts a line, and ends the one before. */
void encoder_line(struct encoder *encoder, const char *keyword);

/* Writes the last line. */
void encoder_finish(struct encoder *encoder, enum verdict verdict);

#endif
