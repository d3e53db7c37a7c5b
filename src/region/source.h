/* Users' regions, as the reclaimer sees them. */
#ifndef REGION_SOURCE_H
#define REGION_SOURCE_H

#include "reclaim/source.h"

extern const struct reclaim_source region_source;

#endif
