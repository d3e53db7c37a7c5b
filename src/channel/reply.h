/* The command's reading of a reply, which may be any bytes. protocol.h has the format. */
#ifndef CHANNEL_REPLY_H
#define CHANNEL_REPLY_H

#include "base/statistics.h"
#include "channel/protocol.h"

/* A statistic that does not apply, or that the process's release does not have. */
#define NO_VALUE UINT64_MAX

struct reply_cache {
    uint64_t serial;
    const char *name;
    uint64_t values[CACHE_STAT_COUNT];
};

/* The strings may hold any bytes but NUL. */
struct reply {
    enum verdict verdict;
    uint64_t freed;
    const char *version;
    uint64_t values[STAT_COUNT];
    const char *settings[SETTING_COUNT]; /* NULL if it was not sent. */
    struct reply_cache *caches;
    size_t cache_count;
    char *text; /* What the strings point into. */
};

/* Fails, with nothing to free, if the reply is cut short or malformed, or memory runs out. */
bool reply_parse(const char *text, size_t length, struct reply *reply);

void reply_free(struct reply *reply);

#endif
