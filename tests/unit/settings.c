/* Spellings, messages and the environment. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/environment.h"
#include "unit/harness.h"

SUITE(settings);

static const char *setting(const char *name)
{
    static char text[4096];
    REQUIRE(purgeable_setting(name, text, sizeof text) == 0);
    return text;
}

Test(settings, sizes_have_many_spellings, .init = leave_alone)
{
    static const char *const spellings[] = {
        "256M",
        "256m",
        "256Mi",
        "256MiB",
        "256 MB",
        "0.25G",
        "268435456",
        "  256M \t",
        "\"256M\"",
        "'256 M'",
        "256M\r",
        ".25gb",
        "262144k",
        "268435456B",
        "256.000M",
        "0256M",
        "256mib",
        "\" 256M \"\r\n",
        "0.250000000000000000000000001G",
    };
    for (size_t i = 0; i < COUNT_OF(spellings); i++) {
        configure("rss_threshold", "1T");
        configure("rss_threshold", spellings[i]);
        cr_assert_eq(statistic("rss_threshold"), 256 * MIB, "\"%s\"", spellings[i]);
    }
}

Test(settings, values_read_back_in_a_form_that_is_accepted, .init = leave_alone)
{
    static const char *const cases[][3] = {
        {"rss_threshold", "1536m", "1536M"},
        {"rss_threshold", "1000", "1000"},
        {"rss_threshold", "0", "0"},
        {"rss_threshold", "12.5 %", "12.5%"},
        {"rss_threshold", "AUTO", "auto"},
        {"rss_target", "100%", "100%"},
        {"offer_after", "1.5s", "1500ms"},
        {"offer_after", "0", "0"},
        {"offer_after", "Off", "off"},
        {"heap_idle", "120", "2min"},
        {"heap_idle", "1 h", "1h"},
        {"interval", "2500us", "2500us"},
        {"stats", "yes", "on"},
        {"stats", "0", "off"},
        {"log", "INFO", "info"},
        {"log_file", "stderr", "stderr"},
        {"debug", "protect", "protect"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        configure(cases[i][0], cases[i][1]);
        cr_assert_str_eq(setting(cases[i][0]), cases[i][2]);
    }
    for (size_t i = 0; purgeable_setting_name(i); i++)
        configure(purgeable_setting_name(i), setting(purgeable_setting_name(i)));
    char small[3];
    assert_fails(purgeable_setting("debug", small, sizeof small), ERANGE);
    assert_fails(purgeable_setting("nothing", small, sizeof small), EINVAL);
}

Test(settings, defaults_are_as_documented)
{
    static const char *const defaults[][2] = {
        {"rss_threshold", "auto"}, {"rss_target", "90%"}, {"offer_after", "auto"},
        {"heap_idle", "10s"},      {"background", "on"},  {"log", "warn"},
        {"log_file", "stderr"},    {"stats", "off"},      {"debug", "off"},
    };
    for (size_t i = 0; i < COUNT_OF(defaults); i++)
        cr_assert_str_eq(setting(defaults[i][0]), defaults[i][1]);
}

Test(settings, bad_value_gets_one_line_and_changes_nothing, .init = capture_log)
{
    static const char *const cases[][2] = {
        {"rss_threshold", ""},
        {"rss_threshold", "lots"},
        {"rss_threshold", "-1M"},
        {"rss_threshold", "1,5G"},
        {"rss_threshold", "1.2.3M"},
        {"rss_threshold", "12X"},
        {"rss_threshold", "M"},
        {"rss_threshold", "0.8"},
        {"rss_threshold", "101%"},
        {"rss_threshold", "0%"},
        {"rss_threshold", "1e9"},
        {"rss_threshold", "\"1G"},
        {"rss_threshold", "99999P"},
        {"rss_threshold", "1G 2G"},
        {"rss_threshold", "5iB"},
        {"rss_threshold", "99999999999999999999999"},
        {"rss_target", "auto"},
        {"offer_after", "1 fortnight"},
        {"interval", "0"},
        {"interval", "off"},
        {"background", "maybe"},
        {"log", "loud"},
        {"debug", "on"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char *const before = strdup(setting(cases[i][0]));
        assert_fails(purgeable_configure(cases[i][0], cases[i][1]) == -1, EINVAL);
        char expected[128];
        snprintf(expected, sizeof expected, "%s: ignoring \"%s\": expected ", cases[i][0],
                 cases[i][1]);
        assert_logged(expected);
        cr_assert_str_eq(setting(cases[i][0]), before);
        free(before);
    }
    assert_fails(purgeable_configure("rss_treshold", "1G") == -1, EINVAL);
    assert_logged("rss_treshold: no such setting: expected one of rss_threshold, ");
    assert_fails(purgeable_configure("log", NULL) == -1, EINVAL);
    assert_logged("the value is NULL");
    assert_fails(purgeable_configure("log_file", "/nonexistent/log") == -1, EINVAL);
    assert_logged("cannot open \"/nonexistent/log\": No such file");
}

Test(settings, users_text_cannot_forge_a_line, .init = capture_log)
{
    cr_assert_eq(purgeable_configure("log", "x\npurgeable: \033[31m%s%n"), -1);
    assert_logged("\"x\\x0apurgeable: \\x1b[31m%s%n\"");
    char flood[5000] = "";
    memset(flood, '\n', sizeof flood - 1);
    cr_assert_eq(purgeable_configure(flood, flood), -1);
    assert_logged("no such setting");
    configure("log", "off");
    cr_assert_eq(purgeable_configure("log", "x"), -1);
    cr_assert_str_empty(take_log());
}

Test(settings, environment_is_applied_around_its_mistakes, .init = capture_log)
{
    char *const good[] = {"HOME=/", "PURGEABLE_RSS_THRESHOLD=2G", "PURGEABLE_RSS_TARGET=1x", NULL};
    environment_load(good);
    assert_logged("PURGEABLE_RSS_TARGET: ignoring \"1x\": expected a size");
    cr_assert_eq(statistic("rss_threshold"), 2 * GIB);
    cr_assert_str_eq(setting("rss_target"), "90%");
    environment_load((char *const[]){"PURGEABLE_THRESHOLD=1G", NULL});
    assert_logged("PURGEABLE_THRESHOLD: no such setting");
    environment_load((char *const[]){"PURGEABLE_X=1", "PURGEABLE_LOG=off", NULL});
    cr_assert_str_empty(take_log());
}

Test(settings, relative_log_file_survives_a_change_of_directory)
{
    char directory[] = "/tmp/purgeable-test-XXXXXX", path[64];
    cr_assert(mkdtemp(directory) && chdir(directory) == 0);
    configure("log_file", "log");
    cr_assert_eq(chdir("/"), 0);
    purgeable_unlock(directory);
    snprintf(path, sizeof path, "%s/log", directory);
    FILE *const log = fopen(path, "re");
    char line[256] = "";
    cr_assert(log && fgets(line, sizeof line, log) && strstr(line, "purgeable_unlock: "));
    cr_assert(fclose(log) == 0 && unlink(path) == 0 && rmdir(directory) == 0);
}

Test(settings, every_counter_can_be_read_by_its_name, .init = leave_alone)
{
    uint64_t value;
    size_t count = 0;
    for (; purgeable_stat_name(count); count++)
        cr_assert_eq(purgeable_stat(purgeable_stat_name(count), &value), 0);
    cr_assert_gt(count, 6);
    assert_fails(purgeable_stat("rss", &value), EINVAL);
    cr_assert_eq(statistic("rss_threshold"), UINT64_MAX);
    configure("rss_threshold", "50%");
    cr_assert_eq(statistic("rss_threshold"), statistic("memory_limit") / 2);
    cr_assert_leq(statistic("rss_bytes"), rss_bytes() + MIB);
    cr_assert_geq(statistic("rss_bytes") + MIB, rss_bytes());
    cr_assert_str_eq(purgeable_version(), PACKAGE_VERSION);
}
