/*
 * The one table of settings, behind the environment, purgeable_configure and the command's flags.
 * A value is one atomic word, so any thread may read it at any time.
 */
#ifndef BASE_SETTINGS_H
#define BASE_SETTINGS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "os/sync.h"

#define SETTING_PREFIX "PURGEABLE_"

enum setting {
    SETTING_RSS_THRESHOLD,
    SETTING_RSS_TARGET,
    SETTING_SYSTEM_PRESSURE,
    SETTING_OFFER_AFTER,
    SETTING_HEAP_IDLE,
    SETTING_HEAP_HUGE_PAGES,
    SETTING_INTERVAL,
    SETTING_BACKGROUND,
    SETTING_CONTROL,
    SETTING_LOG,
    SETTING_LOG_FILE,
    SETTING_STATS,
    SETTING_DEBUG,
    SETTING_RSS_SCOPE,
    SETTING_COUNT
};

enum value_form {
    FORM_OFF = 1,
    FORM_ON,
    FORM_AUTO,
    FORM_SIZE,       /* Bytes. */
    FORM_PERCENTAGE, /* Millionths. */
    FORM_DURATION,   /* Nanoseconds. */
    FORM_WORD,       /* The word's place in the setting's list, from 1. */
    FORM_PATH        /* See settings_open_log_file. */
};

struct value {
    enum value_form form;
    uint64_t number; /* 0 unless the form says otherwise. */
};

/* The values of `debug`. Those of `log` are enum log_level. */
enum debug_mode {
    DEBUG_OFF,
    DEBUG_DISCARD,
    DEBUG_PROTECT
};

enum rss_scope {
    RSS_ALL = 1,
    RSS_ANONYMOUS
};

struct setting_info {
    const char *name;
    const char *meaning;
    const char *accepted;
    unsigned forms;       /* A bit for each form that it takes. */
    const char *words[4]; /* For FORM_WORD. */
    uint64_t minimum;
    struct value initial;
};

const struct setting_info *setting_info(enum setting setting);

/* Finds a setting by its exact name. */
bool setting_find(const char *name, enum setting *setting);

/* Checks text, and changes nothing. */
bool setting_parse(enum setting setting, const char *text, struct value *value);

/* Parses and stores. Logs nothing. */
bool setting_store(enum setting setting, const char *text);

/* Writes the current value as text, and returns as snprintf does. */
int setting_format(enum setting setting, char *buffer, size_t size);

#define SETTING_WARNING_BYTES 160

/* Whether the current value is a size that no process could meet. If so, writes a warning. */
bool setting_is_out_of_reach(enum setting setting, char warning[SETTING_WARNING_BYTES]);

/* Writes the name of the setting's environment variable. */
void setting_variable(enum setting setting, char *buffer, size_t size);

struct value setting_value(enum setting setting);
bool setting_is_on(enum setting setting);

/* Nanoseconds, or NEVER for `off`. For `auto`, the shortest that it comes to. */
uint64_t setting_duration(enum setting setting);

/* Opens `log_file` for appending. Returns -1 if it is stderr or cannot be opened. */
int settings_open_log_file(void);

void settings_fork(enum fork_phase phase);

#endif
