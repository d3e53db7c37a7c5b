/* purgeable trim and purgeable set. */
#include <inttypes.h>
#include <string.h>

#include "base/parse.h"
#include "tool/advice.h"
#include "tool/command.h"
#include "tool/flags.h"
#include "tool/selection.h"
#include "tool/text.h"

/* Does the work in one process. `label` starts each line. If it fails, the answer says why. */
typedef bool steering(pid_t pid, const char *label, const void *context, struct answer *answer);

/* In a tree, a process with no thread is no failure: most services have some. */
static bool steer_all(const struct selection *selection, const struct members *members,
                      steering *steer, const void *context)
{
    size_t done = 0, threadless = 0, failed = 0;
    for (const struct member *member = members->all; member < members->all + members->count;
         member++) {
        struct answer answer;
        char *const label =
            selection->is_list ? format_new("%d: ", (int)member->pid) : format_new("%s", "");
        const bool succeeded = steer(member->pid, label, context, &answer);
        const bool is_excused =
            answer.outcome == OUTCOME_GONE
                ? !member->is_named
                : selection->with_descendants && (answer.outcome == OUTCOME_NOT_STARTED ||
                                                  answer.outcome == OUTCOME_NO_LIBRARY);
        done += succeeded;
        threadless += is_excused && answer.outcome == OUTCOME_NOT_STARTED;
        failed += !is_excused && !advice_check(&answer);
        if (!succeeded && selection_is_single(selection) && answer.outcome != OUTCOME_GONE)
            advice_suggest_tree(&answer);
        reply_free(&answer.reply);
        free(label);
    }
    (void)fflush(stdout);
    if (threadless > 0)
        complain("%zu %s left alone: `purgeable stat " TREE_FLAG "` says why", threadless,
                 threadless == 1 ? "process has no thread, and was"
                                 : "processes have no thread, and were");
    else if (done == 0 && failed == 0)
        complain("none of those processes uses libpurgeable");
    return done > 0 && failed == 0;
}

static bool trim(pid_t pid, const char *label, const void *request, struct answer *answer)
{
    if (!client_ask(pid, request, answer))
        return false;
    printf("%sfreed %s\n", label, text_size(answer->reply.freed).text);
    return true;
}

/* What each says that it has freed would count a shared page more than once. */
static uint64_t total_pss(const struct members *members)
{
    uint64_t total = 0;
    for (size_t i = 0; i < members->count; i++) {
        struct target target;
        const uint64_t pss = target_read(members->all[i].pid, &target) ? target_pss(&target) : 0;
        total += pss == NO_VALUE ? 0 : pss;
    }
    return total;
}

static bool is_pid_list(const char *argument)
{
    return argument[0] != '\0' && argument[strspn(argument, "0123456789" PID_SEPARATORS)] == '\0';
}

/* A bare number may be a size, though `trim $(pidof NAME)` may well look like that. */
static void warn_if_also_a_pid(uint64_t size)
{
    struct target target;
    if (size <= INT32_MAX && target_read((pid_t)size, &target) &&
        (target.has_watcher || target_library_use(&target) == LIBRARY_WITH_SHIM))
        complain("warning: taking %" PRIu64 " for a size in bytes; to name two processes, write "
                 "PID,PID",
                 size);
}

/* Returns the size, or NULL. A bare number is one only as the second of two operands. */
static const char *take_trim_arguments(char **arguments, struct selection *selection)
{
    size_t operands = 0;
    for (char **argument = arguments; *argument; argument++)
        operands += strncmp(*argument, "--", 2) != 0;
    const char *size = NULL;
    for (; *arguments; arguments++) {
        const char *const argument = *arguments;
        const bool is_flag = strncmp(argument, "--", 2) == 0;
        const bool may_be_pids = operands > 2 || strchr(argument, ',');
        if (size && !is_flag)
            fail_usage("unexpected argument: \"%s\"", argument);
        if (is_flag || selection->count == 0 || (may_be_pids && is_pid_list(argument)))
            selection_take(selection, argument);
        else
            size = argument;
    }
    selection_require_pid(selection);
    if (!size && operands > 2 && selection->count > 0) {
        const pid_t last = selection->pids[selection->count - 1];
        if (!target_read(last, &(struct target){0}))
            fail_usage("there is no process %d; if that is a size, give it a unit", (int)last);
    }
    return size;
}

int command_trim(char **arguments)
{
    struct selection selection = {0};
    struct request request = {.kind = REQUEST_TRIM, .bytes = SIZE_MAX};
    const char *const size = take_trim_arguments(arguments, &selection);
    if (size && !parse_size(slice_trim(size), &request.bytes))
        fail_usage("\"%s\" is not a size, such as 100M", size);
    if (size && is_pid_list(size))
        warn_if_also_a_pid(request.bytes);

    const struct members members = selection_members(&selection);
    const uint64_t before = selection.is_list ? total_pss(&members) : 0;
    const bool done = steer_all(&selection, &members, trim, &request);
    if (before > 0)
        printf("total: %s of PSS before, %s after\n", text_size(before).text,
               text_size(total_pss(&members)).text);
    free(members.all);
    selection_free(&selection);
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

struct changes {
    enum setting settings[SETTING_COUNT];
    size_t count;
};

/* Nothing can follow a setting that closes the channel. */
static struct changes put_in_order(const bool given[SETTING_COUNT])
{
    struct changes changes = {0};
    enum setting last = SETTING_COUNT;
    for (enum setting setting = 0; setting < SETTING_COUNT; setting++) {
        if (!given[setting])
            continue;
        if (!closes_channel(setting))
            changes.settings[changes.count++] = setting;
        else if (last == SETTING_COUNT)
            last = setting;
        else
            fail_usage("background=off and control=off each close the channel: give only one");
    }
    if (last != SETTING_COUNT)
        changes.settings[changes.count++] = last;
    return changes;
}

static bool send_value(pid_t pid, enum setting setting, const char *value, struct answer *answer)
{
    struct request request = {.kind = REQUEST_SET, .setting = setting};
    (void)snprintf(request.value, sizeof request.value, "%s", value);
    reply_free(&answer->reply);
    return client_ask(pid, &request, answer);
}

/* An earlier release may refuse a value that this one knows, after it has taken others. */
static void undo(pid_t pid, const char *label, const struct changes *changes, size_t count,
                 const struct reply *before)
{
    struct answer answer = {0};
    for (size_t i = 0; i < count; i++) {
        const enum setting setting = changes->settings[i];
        if (!send_value(pid, setting, before->settings[setting], &answer))
            break;
        printf("%s%s: back to ", label, setting_info(setting)->name);
        text_print(stdout, before->settings[setting], QUOTING_PLAIN);
        putchar('\n');
    }
    reply_free(&answer.reply);
}

static bool set(pid_t pid, const char *label, const void *context, struct answer *answer)
{
    const struct changes *const changes = context;
    if (!client_ask(pid, &(struct request){.kind = REQUEST_STAT}, answer))
        return false;
    /* One of an earlier release gets none of them if it lacks any. */
    for (size_t i = 0; i < changes->count; i++) {
        if (!answer->reply.settings[changes->settings[i]]) {
            complain("%s is newer than the library in process %d",
                     setting_info(changes->settings[i])->name, (int)pid);
            answer->outcome = OUTCOME_REFUSED;
            answer->reply.verdict = VERDICT_BAD_NAME;
            return false;
        }
    }
    struct reply before = answer->reply;
    answer->reply = (struct reply){0};
    for (size_t i = 0; i < changes->count; i++) {
        const enum setting setting = changes->settings[i];
        char value[sizeof((struct request *)NULL)->value];
        (void)setting_format(setting, value, sizeof value);
        if (!send_value(pid, setting, value, answer)) {
            if (answer->outcome == OUTCOME_REFUSED) {
                complain("process %d refuses %s=%s", (int)pid, setting_info(setting)->name, value);
                undo(pid, label, changes, i, &before);
            }
            break;
        }
        printf("%s%s: ", label, setting_info(setting)->name);
        text_print(stdout, before.settings[setting], QUOTING_PLAIN);
        printf(" -> %s\n", value);
    }
    reply_free(&before);
    return answer->outcome == OUTCOME_ANSWERED;
}

int command_set(char **arguments)
{
    struct selection selection = {0};
    /* Nothing is sent unless all of them are good. */
    bool given[SETTING_COUNT] = {false};
    for (; *arguments; arguments++) {
        if (selection.count == 0 || is_pid_list(*arguments) || **arguments == '-')
            selection_take(&selection, *arguments);
        else
            given[take_assignment(*arguments)] = true;
    }
    selection_require_pid(&selection);
    const struct changes changes = put_in_order(given);
    if (changes.count == 0)
        fail_usage("NAME=VALUE is missing");
    for (size_t i = 0; i < changes.count; i++) {
        char warning[SETTING_WARNING_BYTES];
        if (setting_is_out_of_reach(changes.settings[i], warning))
            complain("warning: %s: %s", setting_info(changes.settings[i])->name, warning);
    }

    const struct members members = selection_members(&selection);
    const bool done = steer_all(&selection, &members, set, &changes);
    free(members.all);
    selection_free(&selection);
    return done ? EXIT_SUCCESS : EXIT_FAILURE;
}
