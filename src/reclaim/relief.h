/*
 * Bringing RSS down by what a decision wants. While the background thread runs, that is done in
 * slices, and what is left is its backlog. All but relief_deferred is under the reclaim lock.
 */
#ifndef RECLAIM_RELIEF_H
#define RECLAIM_RELIEF_H

#include <purgeable/control.h>

#include "reclaim/gauge.h"

/* Counts and logs a reclaim, and notes it for the pressure callbacks. */
void relief_report(purgeable_pressure cause, uint64_t freed, uint64_t shortfall);

/* What has been given up, and waits for readers or callbacks. */
uint64_t relief_deferred(void);

/* RSS as it will be once that has gone. */
struct resident relief_less_deferred(struct resident rss);

/* Carries a decision out, or starts to, and returns the RSS that it reached. `allocated` is about
 * what has been since the last look. */
uint64_t relieve(const struct view *view, struct decision decision, uint64_t incoming,
                 uint64_t allocated, uint64_t now);

/* Says that RSS is under the threshold. */
void relief_not_needed(void);

bool relief_has_backlog(void);

/* Under the threshold, but not yet at the target: frees a slice. Returns whether it got on. */
bool relief_work_off_backlog(const struct view *view);

/* Whether the last effort found too little to give. */
bool relief_is_backing_off(void);

/* Forgets the backlog, and every earlier failure. */
void relief_start_afresh(void);

#endif
