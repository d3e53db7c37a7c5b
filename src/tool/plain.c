/* One process's statistics, for people to read. */
#include <inttypes.h>
#include <string.h>

#include "os/numbers.h"
#include "reclaim/policy.h"
#include "tool/command.h"
#include "tool/survey.h"
#include "tool/text.h"

#define ROW "%-11s"

static void print_setting(FILE *out, const struct reply *reply, enum setting setting)
{
    fprintf(out, "%s=", setting_info(setting)->name);
    text_print(out, reply->settings[setting] ? reply->settings[setting] : "?", QUOTING_PLAIN);
}

static void print_threshold(FILE *out, const struct reply *reply)
{
    const uint64_t *const values = reply->values;
    const uint64_t origin = values[STAT_THRESHOLD_SOURCE];
    fprintf(out, ROW "%s, from ", "Threshold", text_size(survey_threshold(reply)).text);
    if (origin == ORIGIN_CGROUP || origin == ORIGIN_MACHINE)
        fprintf(out, "the room left %s (",
                origin == ORIGIN_CGROUP ? "in the cgroup" : "on the machine");
    else if (origin == ORIGIN_LIMIT)
        fputs("the memory limit (", out);
    else
        fputs("the setting (", out);
    print_setting(out, reply, SETTING_RSS_THRESHOLD);
    fputs(")\n", out);
    fprintf(out, ROW "%s available, of a limit of %s\n", "System",
            text_size(values[STAT_AVAILABLE_BYTES]).text,
            text_size(values[STAT_MEMORY_LIMIT]).text);
}

/* This process's own table has the defaults, since it reads no setting from its environment. */
static void print_chosen_settings(FILE *out, const struct reply *reply)
{
    bool any = false;
    fprintf(out, ROW, "Settings");
    for (enum setting setting = 0; setting < SETTING_COUNT; setting++) {
        char initial[64];
        (void)setting_format(setting, initial, sizeof initial);
        if (!reply->settings[setting] || strcmp(reply->settings[setting], initial) == 0)
            continue;
        fputs(any ? ", " : "", out);
        print_setting(out, reply, setting);
        any = true;
    }
    fputs(any ? "\n" : "the defaults\n", out);
}

static bool counts_mapped_files(const struct reply *reply)
{
    const char *const scope = reply->settings[SETTING_RSS_SCOPE];
    return !scope || strcmp(scope, "anonymous") != 0;
}

static void print_why_over(FILE *out, const struct answer *answer)
{
    const struct reply *const reply = &answer->reply;
    const uint64_t mapped = counts_mapped_files(reply)
                                ? saturating_sub(answer->target.rss, answer->target.anonymous_rss)
                                : 0;
    const uint64_t anonymous = saturating_sub(survey_held_bytes(reply), mapped);
    char *const text = format_new(
        "Live memory is why RSS is over the threshold, and the library cannot free it: %s of live "
        "heap with its gaps, locked memory, stacks and private mappings, and %s of mapped files "
        "and shared memory. %s",
        text_size(anonymous).text, text_size(mapped).text,
        anonymous <= survey_threshold(reply) ? "With rss_scope=anonymous, those would not count."
                                             : "");
    text_paragraph(out, fprintf(out, ROW, "Over"), text);
    free(text);
}

static void print_heap(FILE *out, const struct answer *answer)
{
    const struct reply *const reply = &answer->reply;
    const uint64_t reused = survey_counter(reply, COUNTER_HEAP_REUSED_BYTES);
    if (!survey_sees_heap(reply)) {
        fprintf(out, ROW "not measured, since its allocator is not the shim or jemalloc\n", "Heap");
        return;
    }
    fprintf(out, ROW "%s live, %s freed but kept", "Heap",
            text_size(reply->values[STAT_HEAP_ALLOCATED_BYTES]).text,
            text_size(survey_kept_bytes(answer)).text);
    if (reused > 0 && reused != NO_VALUE)
        fprintf(out, "; %s reused with no page fault", text_size(reused).text);
    fputc('\n', out);
}

static void print_reclaims(FILE *out, const struct reply *reply)
{
    static const char *const causes[] = {"threshold", "system", "event", "failure", "request"};
    fprintf(out, ROW, "Reclaims");
    for (size_t i = 0; i < COUNT_OF(causes); i++)
        fprintf(
            out, "%s%s %s", i ? ", " : "", causes[i],
            text_count(survey_counter(reply, (enum counter)(COUNTER_RECLAIMS_THRESHOLD + i))).text);
    fprintf(out, "\n" ROW "%s purgeable, %s of freed heap\n", "Returned",
            text_size(survey_counter(reply, COUNTER_DISCARDED_BYTES)).text,
            text_size(survey_counter(reply, COUNTER_HEAP_PURGED_BYTES)).text);
}

static void print_savings(FILE *out, const struct reply *reply)
{
    const uint64_t count = survey_counter(reply, COUNTER_DECOMPRESSIONS_SAVED);
    if (count > 0 && count != NO_VALUE)
        fprintf(out, ROW "%.3f s of decompression, in %s hits\n", "Saved",
                (double)survey_counter(reply, COUNTER_DECOMPRESSION_SAVED_NS) / SECOND,
                text_count(count).text);
}

void print_summary(FILE *out, const struct answer *answer)
{
    const struct reply *const reply = &answer->reply;
    const uint64_t *const values = reply->values;
    const uint64_t rss = values[STAT_RSS_BYTES], threshold = survey_threshold(reply);
    fprintf(out, "%s" ROW "%d (", text_style(STYLE_HEADING), "Process", (int)answer->target.pid);
    text_print(out, answer->target.command, QUOTING_PLAIN);
    fputc(')', out);
    if (strcmp(reply->version, PACKAGE_VERSION) != 0) {
        fputs(", with libpurgeable ", out);
        text_print(out, reply->version, QUOTING_PLAIN);
    }
    fprintf(out, "%s\n", text_style(STYLE_NORMAL));

    fprintf(out, ROW "%s%s%s", "RSS", text_style(text_style_of(rss, threshold)),
            text_size(rss).text, text_style(STYLE_NORMAL));
    if (threshold != NO_VALUE && threshold > 0)
        fprintf(out, ", %s of the threshold", text_share(rss, threshold).text);
    fprintf(out, "; peak %s%s\n", text_size(answer->target.peak_rss).text,
            counts_mapped_files(reply) ? "" : ", with mapped files");
    if (survey_is_held_over(reply))
        print_why_over(out, answer);
    print_threshold(out, reply);
    print_chosen_settings(out, reply);
    fprintf(out, ROW "%s locked, %s unlocked, %s offered\n", "Purgeable",
            text_size(values[STAT_LOCKED_BYTES]).text, text_size(values[STAT_UNLOCKED_BYTES]).text,
            text_size(values[STAT_OFFERED_BYTES]).text);
    print_heap(out, answer);
    print_reclaims(out, reply);
    fprintf(out, ROW "%s live; rebuilds %s, failed locks %s\n", "Regions",
            text_count(values[STAT_REGIONS]).text,
            text_count(survey_counter(reply, COUNTER_REBUILDS)).text,
            text_count(survey_counter(reply, COUNTER_FAILED_LOCKS)).text);
    print_savings(out, reply);
}

/* The name comes last, where its width cannot upset the columns. */
void print_caches(FILE *out, const struct reply *reply)
{
#define CACHE_COLUMNS "%10s %10s %11s %11s %8s %10s  "
    if (reply->cache_count > 0)
        fprintf(out, "\n%s" CACHE_COLUMNS "CACHE%s\n", text_style(STYLE_HEADING), "ENTRIES",
                "MEMORY", "HITS", "MISSES", "HIT RATE", "EVICTED", text_style(STYLE_NORMAL));
    for (size_t i = 0; i < reply->cache_count; i++) {
        const struct reply_cache *const cache = &reply->caches[i];
        const uint64_t hits = cache->values[CACHE_STAT_HITS];
        const uint64_t misses = cache->values[CACHE_STAT_MISSES];
        uint64_t evicted = 0;
        for (size_t cause = CACHE_STAT_EVICTIONS_COUNT_LIMIT;
             cause <= CACHE_STAT_EVICTIONS_DISCARDED; cause++)
            evicted = saturating_add(evicted, cache->values[cause]);
        fprintf(out, CACHE_COLUMNS, text_count(cache->values[CACHE_STAT_ENTRIES]).text,
                text_size(cache->values[CACHE_STAT_MEMORY_BYTES]).text, text_count(hits).text,
                text_count(misses).text, text_share(hits, saturating_add(hits, misses)).text,
                text_count(evicted).text);
        if (cache->name[0] == '\0')
            fprintf(out, "(number %" PRIu64 ")", cache->serial);
        text_print(out, cache->name, QUOTING_PLAIN);
        fputc('\n', out);
    }
}

void print_plain(FILE *out, const struct survey *survey)
{
    if (selection_is_single(survey->selection)) {
        print_summary(out, &survey->findings->answer);
        print_caches(out, &survey->findings->answer.reply);
    } else if (survey->count > 0) {
        print_table(out, survey);
    } else {
        fputs("No process that you may see is preloaded or has a running reclaimer.\n", out);
    }
}
