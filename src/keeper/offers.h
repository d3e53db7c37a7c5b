/* Where the pool and the arenas note the freed pages that they offer, and those that are reused. */
#ifndef KEEPER_OFFERS_H
#define KEEPER_OFFERS_H

#include "base/patience.h"

extern struct patience keeper_patience;

#endif
