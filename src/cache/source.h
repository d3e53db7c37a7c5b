/* The caches, as the reclaimer sees them. */
#ifndef CACHE_SOURCE_H
#define CACHE_SOURCE_H

#include "reclaim/source.h"

extern const struct reclaim_source cache_source;

#endif
