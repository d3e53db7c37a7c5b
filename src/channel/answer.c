#include "channel/answer.h"

#include <limits.h>

#include "cache/report.h"
#include "control/control.h"
#include "heap/meta.h"
#include "reclaim/reclaim.h"

/* Enough for any reply but a stat with many caches. */
#define USUAL_REPLY_BYTES 8192
#define STAT_ATTEMPTS 4

static void write_counter(struct writer *writer, const char *keyword,
                          const struct statistic_info *info, uint64_t value)
{
    writer_line(writer, keyword);
    writer_text(writer, info->name);
    writer_number(writer, value);
}

static void write_cache(const struct cache_report *report, void *writer)
{
    writer_line(writer, "cache");
    writer_number(writer, report->serial);
    writer_text(writer, report->name);
    for (enum cache_statistic statistic = 0; statistic < CACHE_STAT_COUNT; statistic++)
        write_counter(writer, "cache_counter", cache_statistic_info(statistic),
                      report->values[statistic]);
}

static void write_stat(struct writer *writer)
{
    writer_line(writer, "version");
    writer_text(writer, PACKAGE_VERSION);

    uint64_t values[STAT_COUNT];
    control_measure(values);
    for (enum statistic statistic = 0; statistic < STAT_COUNT; statistic++)
        write_counter(writer, "counter", statistic_info(statistic), values[statistic]);

    for (enum setting setting = 0; setting < SETTING_COUNT; setting++) {
        char text[PATH_MAX];
        (void)setting_format(setting, text, sizeof text);
        writer_line(writer, "setting");
        writer_text(writer, setting_info(setting)->name);
        writer_text(writer, text);
    }
    cache_report_each(write_cache, writer);
}

static enum verdict carry_out(const struct request *request, struct writer *writer)
{
    switch (request->kind) {
    case REQUEST_STAT:
        write_stat(writer);
        break;
    case REQUEST_TRIM:
        /* The watcher's next look wakes the messenger for the callbacks that this leaves. */
        writer_line(writer, "freed");
        writer_number(writer, reclaim_now(request->bytes));
        break;
    case REQUEST_SET:
        if (!setting_store(request->setting, request->value))
            return VERDICT_BAD_VALUE;
        control_settings_changed();
        break;
    }
    return VERDICT_OK;
}

/* Only a stat can outgrow the first buffer, and it is harmless to repeat. */
struct writer answer_request(const struct request *request)
{
    size_t size = USUAL_REPLY_BYTES;
    for (unsigned attempt = 0; attempt < STAT_ATTEMPTS; attempt++) {
        struct writer writer = {.data = meta_alloc(size), .size = size};
        if (!writer.data)
            break;
        writer_finish(&writer, carry_out(request, &writer));
        if (writer.length <= size)
            return writer;
        meta_free(writer.data);
        size = writer.length + writer.length / 2;
    }
    return (struct writer){0};
}
