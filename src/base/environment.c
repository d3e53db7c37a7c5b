#include "base/environment.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "base/log.h"

/* Copies, because programs that set their title write over the environment. */
static char pressure_watch[PATH_MAX];
static char pressure_write[1400];

bool environment_apply(enum setting setting, const char *label, const char *text)
{
    if (setting_store(setting, text))
        return true;
    const int error = errno;
    struct value value;
    if (setting_parse(setting, text, &value))
        log_misuse(label, EINVAL, "cannot open \"%.200s\": %s", text, strerrordesc_np(error));
    else
        log_misuse(label, EINVAL, "ignoring \"%.100s\": expected %s", text,
                   setting_info(setting)->accepted);
    return false;
}

void environment_reject_name(const char *label, size_t length)
{
    char names[256] = "";
    for (enum setting setting = 0; setting < SETTING_COUNT; setting++) {
        const size_t used = strlen(names);
        (void)snprintf(names + used, sizeof names - used, "%s%s", used ? ", " : "",
                       setting_info(setting)->name);
    }
    char name[100];
    (void)snprintf(name, sizeof name, "%.*s", length < sizeof name ? (int)length : 99, label);
    log_misuse(name, EINVAL, "no such setting: expected one of %s", names);
}

/* The value in "name=value", or NULL if the variable has another name. */
static const char *value_of(const char *variable, const char *name)
{
    const size_t length = strlen(name);
    return strncmp(variable, name, length) == 0 && variable[length] == '=' ? variable + length + 1
                                                                           : NULL;
}

static void load_setting(const char *variable, bool about_log)
{
    if (strncmp(variable, SETTING_PREFIX, strlen(SETTING_PREFIX)) != 0)
        return;
    for (enum setting setting = 0; setting < SETTING_COUNT; setting++) {
        char name[64];
        setting_variable(setting, name, sizeof name);
        const char *const text = value_of(variable, name);
        if (!text)
            continue;
        char warning[SETTING_WARNING_BYTES];
        if (about_log == (setting == SETTING_LOG || setting == SETTING_LOG_FILE) &&
            environment_apply(setting, name, text) && setting_is_out_of_reach(setting, warning))
            log_line(LOG_WARN, "%s: %s", name, warning);
        return;
    }
    if (!about_log)
        environment_reject_name(variable, strcspn(variable, "="));
}

static void keep_copy(const char *variable, const char *name, char *copy, size_t size)
{
    const char *const text = value_of(variable, name);
    if (text && strlen(text) >= size)
        log_line(LOG_WARN, "%s: ignoring a value of more than %zu bytes", name, size - 1);
    else if (text)
        memcpy(copy, text, strlen(text) + 1);
}

void environment_load(char *const *variables)
{
    /* The log's own settings come first, so that they govern complaints about the others. */
    for (char *const *variable = variables; *variable; variable++)
        load_setting(*variable, true);
    for (char *const *variable = variables; *variable; variable++) {
        load_setting(*variable, false);
        keep_copy(*variable, "MEMORY_PRESSURE_WATCH", pressure_watch, sizeof pressure_watch);
        keep_copy(*variable, "MEMORY_PRESSURE_WRITE", pressure_write, sizeof pressure_write);
        const char *const journal = value_of(*variable, "JOURNAL_STREAM");
        if (journal)
            log_remember_journal(journal);
    }
}

const char *environment_pressure_watch(void)
{
    return pressure_watch;
}

const char *environment_pressure_write(void)
{
    return pressure_write;
}
