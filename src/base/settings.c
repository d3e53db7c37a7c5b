#include "base/settings.h"

#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/parse.h"
#include "os/clock.h"
#include "os/numbers.h"

#define UNREACHABLE_RSS MIB

#define TAKES(form) (1U << FORM_##form)
#define SWITCH .accepted = "on or off", .forms = TAKES(ON) | TAKES(OFF)

static const struct setting_info table[SETTING_COUNT] = {
    [SETTING_RSS_THRESHOLD] =
        {
            .name = "rss_threshold",
            .meaning = "Reclaim starts when RSS is above this",
            .accepted = "a size such as 512M, a percentage of the memory limit, auto or off",
            .forms = TAKES(SIZE) | TAKES(PERCENTAGE) | TAKES(AUTO) | TAKES(OFF),
            .initial = {FORM_AUTO, 0},
        },
    [SETTING_RSS_TARGET] =
        {
            .name = "rss_target",
            .meaning = "Reclaim stops when RSS is down to this",
            .accepted = "a size such as 400M, or a percentage of the threshold up to 100%",
            .forms = TAKES(SIZE) | TAKES(PERCENTAGE),
            .initial = {FORM_PERCENTAGE, WHOLE / 100 * 90},
        },
    [SETTING_SYSTEM_PRESSURE] =
        {
            .name = "system_pressure",
            .meaning = "Also reclaim when the cgroup or the machine is short of memory",
            SWITCH,
            .initial = {FORM_ON, 0},
        },
    [SETTING_OFFER_AFTER] =
        {
            .name = "offer_after",
            .meaning = "Idle time before the kernel may drop unlocked memory; 0 is at unlock",
            .accepted = "a time such as 500ms or 2s, auto or off",
            .forms = TAKES(DURATION) | TAKES(AUTO) | TAKES(OFF),
            .initial = {FORM_AUTO, SECOND},
        },
    [SETTING_HEAP_IDLE] =
        {
            .name = "heap_idle",
            .meaning = "Idle time before freed heap pages go back though there is room",
            .accepted = "a time such as 500ms or 2s, or off",
            .forms = TAKES(DURATION) | TAKES(OFF),
            .initial = {FORM_DURATION, 10 * SECOND},
        },
    [SETTING_HEAP_HUGE_PAGES] =
        {
            .name = "heap_huge_pages",
            .meaning = "Back the shim's heap with huge pages; read only at start-up",
            SWITCH,
            .initial = {FORM_OFF, 0},
        },
    [SETTING_INTERVAL] =
        {
            .name = "interval",
            .meaning = "Longest time between two looks at memory",
            .accepted = "a time of 1ms or more, such as 100ms",
            .forms = TAKES(DURATION),
            .minimum = MILLISECOND,
            .initial = {FORM_DURATION, 250 * MILLISECOND},
        },
    [SETTING_BACKGROUND] =
        {
            .name = "background",
            .meaning = "Run a background thread; off leaves reclaim to the threads that allocate",
            SWITCH,
            .initial = {FORM_ON, 0},
        },
    [SETTING_CONTROL] =
        {
            .name = "control",
            .meaning = "Let the purgeable command read and steer this process",
            SWITCH,
            .initial = {FORM_ON, 0},
        },
    [SETTING_LOG] =
        {
            .name = "log",
            .meaning = "How much to log",
            .accepted = "off, warn, info or debug",
            .forms = TAKES(OFF) | TAKES(WORD),
            .words = {"warn", "info", "debug"},
            .initial = {FORM_WORD, LOG_WARN},
        },
    [SETTING_LOG_FILE] =
        {
            .name = "log_file",
            .meaning = "Where the log goes",
            .accepted = "the path of a file to append to, or stderr",
            .forms = TAKES(WORD) | TAKES(PATH),
            .words = {"stderr"},
            .initial = {FORM_WORD, 1},
        },
    [SETTING_STATS] =
        {
            .name = "stats",
            .meaning = "Log a summary at exit",
            SWITCH,
            .initial = {FORM_OFF, 0},
        },
    [SETTING_DEBUG] =
        {
            .name = "debug",
            .meaning = "Expose missing locks: discard at each last unlock, or fault on a touch",
            .accepted = "off, discard or protect",
            .forms = TAKES(OFF) | TAKES(WORD),
            .words = {"discard", "protect"},
            .initial = {FORM_OFF, 0},
        },
    [SETTING_RSS_SCOPE] =
        {
            .name = "rss_scope",
            .meaning = "What counts as RSS; anonymous leaves out mapped files and shared memory",
            .accepted = "all or anonymous",
            .forms = TAKES(WORD),
            .words = {"all", "anonymous"},
            .initial = {FORM_WORD, RSS_ALL},
        },
};

/* The form is in the top bits and the number below them. 0 stands for the initial value. */
#define FORM_SHIFT 60
static _Atomic uint64_t values[SETTING_COUNT];

static pthread_mutex_t path_lock = PTHREAD_MUTEX_INITIALIZER;
static char log_path[PATH_MAX];

const struct setting_info *setting_info(enum setting setting)
{
    return &table[setting];
}

bool setting_find(const char *name, enum setting *setting)
{
    for (*setting = 0; *setting < SETTING_COUNT; ++*setting) {
        if (strcmp(name, table[*setting].name) == 0)
            return true;
    }
    return false;
}

static bool parse_form(const struct setting_info *info, enum value_form form, struct slice text,
                       uint64_t *number)
{
    *number = 0;
    /* Where a setting takes numbers, 0 is a number and not a way to say off. */
    const bool numeric = (info->forms & (TAKES(SIZE) | TAKES(DURATION))) != 0;
    switch (form) {
    case FORM_OFF:
        return slice_is(text, "off") || slice_is(text, "no") || slice_is(text, "false") ||
               (!numeric && slice_is(text, "0"));
    case FORM_ON:
        return parse_on(text);
    case FORM_AUTO:
        return slice_is(text, "auto");
    case FORM_SIZE:
        return parse_size(text, number);
    case FORM_PERCENTAGE:
        return parse_percentage(text, number);
    case FORM_DURATION:
        return parse_duration(text, number) && *number >= info->minimum;
    case FORM_WORD:
        while (info->words[*number]) {
            if (slice_is(text, info->words[(*number)++]))
                return true;
        }
        return false;
    case FORM_PATH:
        return text.length > 0 && text.length < PATH_MAX;
    }
    return false;
}

bool setting_parse(enum setting setting, const char *text, struct value *value)
{
    const struct setting_info *const info = &table[setting];
    const struct slice trimmed = slice_trim(text);
    for (value->form = FORM_OFF; value->form <= FORM_PATH; value->form++) {
        if ((info->forms & 1U << value->form) &&
            parse_form(info, value->form, trimmed, &value->number))
            return true;
    }
    return false;
}

static int open_for_log(const char *path)
{
    return open(path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NOCTTY | O_NONBLOCK, 0666);
}

/* The path is made absolute, since the program may change its directory. */
static bool store_log_path(struct slice given)
{
    char path[PATH_MAX] = "";
    if (given.start[0] != '/' && !getcwd(path, sizeof path))
        return false;
    const size_t used = strlen(path);
    const int length = snprintf(path + used, sizeof path - used, "%s%.*s", used > 1 ? "/" : "",
                                (int)given.length, given.start);
    if (length < 0 || (size_t)length >= sizeof path - used)
        return false;
    const int descriptor = open_for_log(path);
    if (descriptor < 0)
        return false;
    close(descriptor);

    pthread_mutex_lock(&path_lock);
    memcpy(log_path, path, strlen(path) + 1);
    pthread_mutex_unlock(&path_lock);
    return true;
}

bool setting_store(enum setting setting, const char *text)
{
    struct value value;
    if (!setting_parse(setting, text, &value) ||
        (value.form == FORM_PATH && !store_log_path(slice_trim(text))))
        return false;
    atomic_store(&values[setting], (uint64_t)value.form << FORM_SHIFT | value.number);
    return true;
}

struct value setting_value(enum setting setting)
{
    const uint64_t word = atomic_load(&values[setting]);
    if (word == 0)
        return table[setting].initial;
    return (struct value){(enum value_form)(word >> FORM_SHIFT), word & QUANTITY_MAX};
}

bool setting_is_on(enum setting setting)
{
    return setting_value(setting).form != FORM_OFF;
}

uint64_t setting_duration(enum setting setting)
{
    const struct value value = setting_value(setting);
    if (value.form == FORM_AUTO)
        return table[setting].initial.number;
    return value.form == FORM_OFF ? NEVER : value.number;
}

int setting_format(enum setting setting, char *buffer, size_t size)
{
    const struct value value = setting_value(setting);
    switch (value.form) {
    case FORM_OFF:
        return snprintf(buffer, size, "off");
    case FORM_ON:
        return snprintf(buffer, size, "on");
    case FORM_AUTO:
        return snprintf(buffer, size, "auto");
    case FORM_SIZE:
        return format_size(buffer, size, value.number);
    case FORM_PERCENTAGE:
        return format_percentage(buffer, size, value.number);
    case FORM_DURATION:
        return format_duration(buffer, size, value.number);
    case FORM_WORD:
        return snprintf(buffer, size, "%s", table[setting].words[value.number - 1]);
    case FORM_PATH:
        break;
    }
    pthread_mutex_lock(&path_lock);
    const int length = snprintf(buffer, size, "%s", log_path);
    pthread_mutex_unlock(&path_lock);
    return length;
}

bool setting_is_out_of_reach(enum setting setting, char warning[SETTING_WARNING_BYTES])
{
    const struct value value = setting_value(setting);
    if (value.form != FORM_SIZE || value.number > UNREACHABLE_RSS)
        return false;
    (void)snprintf(
        warning, SETTING_WARNING_BYTES,
        "no process can meet a size of %" PRIu64 " bytes, so all that can be freed will be; "
        "a size in MiB ends in M%s",
        value.number, setting == SETTING_RSS_THRESHOLD ? ", and no threshold is \"off\"" : "");
    return true;
}

void setting_variable(enum setting setting, char *buffer, size_t size)
{
    (void)snprintf(buffer, size, SETTING_PREFIX "%s", table[setting].name);
    for (; *buffer; buffer++) {
        if (*buffer >= 'a' && *buffer <= 'z')
            *buffer = (char)(*buffer - 'a' + 'A');
    }
}

int settings_open_log_file(void)
{
    if (setting_value(SETTING_LOG_FILE).form != FORM_PATH)
        return -1;
    pthread_mutex_lock(&path_lock);
    const int descriptor = open_for_log(log_path);
    pthread_mutex_unlock(&path_lock);
    return descriptor;
}

void settings_fork(enum fork_phase phase)
{
    mutex_fork(&path_lock, phase);
}
