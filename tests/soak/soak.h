/* The soak: workers that check every byte, and a meddler that changes the world under them. */
#ifndef SOAK_SOAK_H
#define SOAK_SOAK_H

#include "support/support.h"

#define WORKERS 8

void workers_set_up(void);

/* One random operation. Only one thread at a time is worker number `worker`. */
void worker_step(size_t worker, uint64_t *random);

/* Operations that are safe beside any worker, or in a child that has none. */
void reader_step(uint64_t *random);

/* With no worker running: lets go of everything that they hold. */
void workers_rest(void);

/* An address that was purgeable a moment ago, or NULL. */
const void *recent_address(uint64_t *random);

purgeable_cache *random_cache(uint64_t *random);

uint64_t bytes_checked(void);

void meddle(uint64_t *random, bool may_fork);

#endif
