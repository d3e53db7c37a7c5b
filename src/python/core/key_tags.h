/* What the writer and the reader of keys agree on. */
#ifndef PYTHON_CORE_KEY_TAGS_H
#define PYTHON_CORE_KEY_TAGS_H

enum key_tag {
    TAG_STRING = 0, /* Plus the bytes in a character: 1, 2 or 4. Then a count of bytes. */
    TAG_BYTES = 5,
    TAG_NONE,
    TAG_SMALL_INTEGER,
    TAG_INTEGER,
    TAG_HUGE_INTEGER, /* A count, and a C string in hexadecimal. */
    TAG_FLOAT,
    TAG_TUPLE,
    TAG_OBJECT,
    TAG_LONG,
    TAG_TOKENS,

    /* These are only in the keys of calls, which are never read back. */
    TAG_TRUE,
    TAG_FALSE,
    TAG_WEAK_OBJECT,
    TAG_NAME,
    TAG_LONE_INTEGER,
    TAG_LONE_LARGE_INTEGER
};

/* A count is one byte, or else this one and eight more. */
#define LONG_COUNT 255

/* After TAG_TOKENS and a count of four bytes. */
#define TOKENS_AT 5

#endif
