/* What the library takes from the environment, once, at start-up. */
#ifndef BASE_ENVIRONMENT_H
#define BASE_ENVIRONMENT_H

#include "base/settings.h"

/* Applies every PURGEABLE_* variable, and logs one line for each that is wrong. */
void environment_load(char *const *variables);

/* As setting_store, but a failure is logged, with the setting called `label`. */
bool environment_apply(enum setting setting, const char *label, const char *text);

/* Logs that `label` is no setting, and which ones there are. */
void environment_reject_name(const char *label, size_t length);

/* $MEMORY_PRESSURE_WATCH and $MEMORY_PRESSURE_WRITE as they were at start-up, or "". */
const char *environment_pressure_watch(void);
const char *environment_pressure_write(void);

#endif
