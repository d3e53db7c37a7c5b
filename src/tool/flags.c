#include "tool/flags.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "tool/command.h"

#define NAME_BYTES 64

static void replace_all(char *text, char from, char to)
{
    while ((text = strchr(text, from)))
        *text = to;
}

bool flag_find(const char *name, size_t length, enum setting *setting)
{
    char copy[NAME_BYTES];
    if (length >= sizeof copy)
        return false;
    memcpy(copy, name, length);
    copy[length] = '\0';
    replace_all(copy, '-', '_');
    return setting_find(copy, setting);
}

bool flag_is_switch(enum setting setting)
{
    return setting_info(setting)->forms == (1U << FORM_ON | 1U << FORM_OFF);
}

void flag_store(enum setting setting, const char *label, const char *value)
{
    struct value parsed;
    if (!setting_parse(setting, value, &parsed))
        fail_usage("%s: bad value \"%s\": expected %s", label, value,
                   setting_info(setting)->accepted);
    if (!setting_store(setting, value))
        fail_usage("%s: cannot open \"%s\": %s", label, value, strerror(errno));
}

void flags_print_help(void)
{
    for (enum setting setting = 0; setting < SETTING_COUNT; setting++) {
        const struct setting_info *const info = setting_info(setting);
        char name[NAME_BYTES], initial[NAME_BYTES];
        (void)snprintf(name, sizeof name, "%s", info->name);
        replace_all(name, '_', '-');
        (void)setting_format(setting, initial, sizeof initial);
        printf("  --%s %s  (default: %s)\n      %s.\n", name,
               flag_is_switch(setting) ? "[on|off]" : "VALUE", initial, info->meaning);
        if (!flag_is_switch(setting))
            printf("      Takes %s.\n", info->accepted);
    }
}
