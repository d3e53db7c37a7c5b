/* Statistics as one line of JSON: an object for a process, and an array of them for a list. */
#include <inttypes.h>

#include "tool/survey.h"
#include "tool/text.h"

static void print_string(FILE *out, const char *separator, const char *key, const char *text)
{
    fprintf(out, "%s\"%s\": \"", separator, key);
    text_print(out, text, QUOTING_JSON);
    fputc('"', out);
}

static void print_optional(FILE *out, const char *key, const char *text)
{
    if (text)
        print_string(out, ", ", key, text);
    else
        fprintf(out, ", \"%s\": null", key);
}

static void print_number(FILE *out, const char *key, uint64_t value)
{
    fprintf(out, ", \"%s\": %s", key, value == NO_VALUE ? "null" : text_count(value).text);
}

static void print_cache(FILE *out, const struct reply_cache *cache)
{
    print_string(out, "{", "name", cache->name);
    print_number(out, "serial", cache->serial);
    for (enum cache_statistic statistic = 0; statistic < CACHE_STAT_COUNT; statistic++)
        print_number(out, cache_statistic_info(statistic)->name, cache->values[statistic]);
    fputc('}', out);
}

static void print_process(FILE *out, const struct finding *finding)
{
    const struct answer *const answer = &finding->answer;
    const struct reply *const reply = &answer->reply;
    fprintf(out, "{\"pid\": %d", (int)answer->target.pid);
    print_string(out, ", ", "command", answer->target.command);
    print_optional(out, "version", reply->version);
    print_optional(out, "unreachable", finding->advice.reason);
    print_number(out, "parent", (uint64_t)answer->target.parent);
    print_number(out, "rss_peak_bytes", answer->target.peak_rss);
    print_number(out, "pss_bytes", finding->pss);
    for (enum statistic statistic = 0; statistic < STAT_COUNT; statistic++)
        print_number(out, statistic_info(statistic)->name, reply->values[statistic]);

    fputs(", \"settings\": {", out);
    const char *separator = "";
    for (enum setting setting = 0; setting < SETTING_COUNT; setting++) {
        if (reply->settings[setting]) {
            print_string(out, separator, setting_info(setting)->name, reply->settings[setting]);
            separator = ", ";
        }
    }
    fputs("}, \"caches\": [", out);
    for (size_t i = 0; i < reply->cache_count; i++) {
        fputs(i ? ", " : "", out);
        print_cache(out, &reply->caches[i]);
    }
    fputs("]}", out);
}

void print_json(FILE *out, const struct survey *survey)
{
    const bool list = !selection_is_single(survey->selection);
    fputs(list ? "[" : "", out);
    for (size_t i = 0; i < survey->count; i++) {
        fputs(i ? ", " : "", out);
        print_process(out, &survey->findings[i]);
    }
    fputs(list ? "]\n" : "\n", out);
}
