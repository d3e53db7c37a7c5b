/* What stands behind control.h, for the other ways in: start-up, exit and the channel. */
#ifndef CONTROL_CONTROL_H
#define CONTROL_CONTROL_H

#include "base/settings.h"
#include "base/statistics.h"

/* Measures every statistic. */
void control_measure(uint64_t values[STAT_COUNT]);

/* Tells every module that a setting has been stored. Called under no lock. */
void control_settings_changed(void);

#endif
