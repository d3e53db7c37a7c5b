/* Every cache's counters, for the channel. */
#ifndef CACHE_REPORT_H
#define CACHE_REPORT_H

#include "base/statistics.h"

struct cache_report {
    uint64_t serial;  /* Tells caches of one name apart: 1 for the process's first, and so on. */
    const char *name; /* Any bytes. It lasts until `visit` returns. */
    uint64_t values[CACHE_STAT_COUNT];
};

/* Called under no lock. */
void cache_report_each(void (*visit)(const struct cache_report *report, void *context),
                       void *context);

#endif
