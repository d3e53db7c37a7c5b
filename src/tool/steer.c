/* purgeable trim and purgeable set. */
#include <string.h>

#include "base/parse.h"
#include "tool/client.h"
#include "tool/command.h"
#include "tool/flags.h"
#include "tool/text.h"

int command_trim(char **arguments)
{
    const pid_t pid = pid_argument(arguments[0]);
    struct request request = {.kind = REQUEST_TRIM, .bytes = SIZE_MAX};
    if (arguments[1] && !parse_size(slice_trim(arguments[1]), &request.bytes))
        fail_usage("\"%s\" is not a size, such as 100M", arguments[1]);
    if (arguments[1] && arguments[2])
        fail_usage("unexpected argument: \"%s\"", arguments[2]);

    struct answer answer;
    const bool done = client_check(client_ask(pid, &request, &answer), &answer);
    if (done)
        printf("freed %s\n", text_size(answer.reply.freed).text);
    reply_free(&answer.reply);
    return done ? EXIT_SUCCESS : EXIT_FAILURE;
}

/* Stores the assignment in this process's table, and returns which setting it is for. */
static enum setting take_assignment(const char *assignment)
{
    const size_t length = strcspn(assignment, "=");
    enum setting setting;
    if (assignment[length] == '\0')
        fail_usage("\"%s\" is not NAME=VALUE", assignment);
    if (!flag_find(assignment, length, &setting))
        fail_usage("no such setting: \"%.*s\"", (int)length, assignment);
    const char *const name = setting_info(setting)->name;
    if (!protocol_may_set(setting))
        fail_usage("%s cannot be changed from outside a running process", name);
    flag_store(setting, name, assignment + length + 1);
    return setting;
}

static bool closes_channel(enum setting setting)
{
    return (setting == SETTING_CONTROL || setting == SETTING_BACKGROUND) && !setting_is_on(setting);
}

static bool send_setting(pid_t pid, enum setting setting)
{
    struct request request = {.kind = REQUEST_SET, .setting = setting};
    (void)setting_format(setting, request.value, sizeof request.value);
    struct answer answer;
    const bool done = client_check(client_ask(pid, &request, &answer), &answer);
    reply_free(&answer.reply);
    return done;
}

int command_set(char **arguments)
{
    const pid_t pid = pid_argument(*arguments++);
    if (!*arguments)
        fail_usage("NAME=VALUE is missing");
    /* Nothing is sent unless all of them are good. */
    bool given[SETTING_COUNT] = {false};
    for (; *arguments; arguments++)
        given[take_assignment(*arguments)] = true;

    /* Nothing can follow a setting that closes the channel. */
    enum setting last = SETTING_COUNT;
    for (enum setting setting = 0; setting < SETTING_COUNT; setting++) {
        if (given[setting] && closes_channel(setting)) {
            if (last != SETTING_COUNT)
                fail_usage("background=off and control=off each close the channel: give only one");
            last = setting;
        }
    }
    for (enum setting setting = 0; setting < SETTING_COUNT; setting++) {
        if (given[setting] && setting != last && !send_setting(pid, setting))
            return EXIT_FAILURE;
    }
    return last == SETTING_COUNT || send_setting(pid, last) ? EXIT_SUCCESS : EXIT_FAILURE;
}
