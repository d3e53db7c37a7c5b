/* Every setting, the environment, and the log line that a bad value gets. */
#include <string.h>

#include "base/environment.h"
#include "fuzz/fuzz.h"

/* What is accepted must be written back in a form that means the same. */
static void round_trip(enum setting setting, const char *text)
{
    struct value first, second;
    char written[64];
    if (!environment_apply(setting, text, text))
        return;
    REQUIRE(setting_parse(setting, text, &first));
    REQUIRE((size_t)setting_format(setting, written, sizeof written) < sizeof written);
    REQUIRE(setting_parse(setting, written, &second));
    REQUIRE(first.form == second.form && first.number == second.number);
}

void fuzz_settings(char *text, size_t size)
{
    (void)size;
    configure("log_file", "/dev/null");
    for (enum setting setting = 0; setting < SETTING_COUNT; setting++) {
        struct value value;
        /* Storing a path would make a file. */
        if (setting == SETTING_LOG_FILE)
            (void)setting_parse(setting, text, &value);
        else
            round_trip(setting, text);
    }
    if (!strstr(text, "LOG_FILE"))
        environment_load((char *const[]){text, NULL});
}
