#include "channel/answer.h"

#include <limits.h>

#include "cache/report.h"
#include "control/control.h"
#include "heap/meta.h"
#include "reclaim/reclaim.h"

/* Enough for any reply but a stat with many caches. */
#define USUAL_REPLY_BYTES 8192
#define STAT_ATTEMPTS 4

static void write_counter(struct encoder *encoder, const char *keyword,
                          const struct statistic_info *info, uint64_t value)
{
    encoder_line(encoder, keyword);
    encoder_text(encoder, info->name);
    encoder_number(encoder, value);
}

static void write_cache(const struct cache_report *report, void *encoder)
{
    encoder_line(encoder, "cache");
    encoder_number(encoder, report->serial);
    encoder_text(encoder, report->name);
    for (enum cache_statistic statistic = 0; statistic < CACHE_STAT_COUNT; statistic++)
        write_counter(encoder, "cache_counter", cache_statistic_info(statistic),
                      report->values[statistic]);
}

static void write_stat(struct encoder *encoder)
{
    encoder_line(encoder, "version");
    encoder_text(encoder, PACKAGE_VERSION);

    uint64_t values[STAT_COUNT];
    control_measure(values);
    for (enum statistic statistic = 0; statistic < STAT_COUNT; statistic++)
        write_counter(encoder, "counter", statistic_info(statistic), values[statistic]);

    for (enum setting setting = 0; setting < SETTING_COUNT; setting++) {
        char text[PATH_MAX];
        (void)setting_format(setting, text, sizeof text);
        encoder_line(encoder, "setting");
        encoder_text(encoder, setting_info(setting)->name);
        encoder_text(encoder, text);
    }
    cache_report_each(write_cache, encoder);
}

static enum verdict carry_out(const struct request *request, struct encoder *encoder)
{
    switch (request->kind) {
    case REQUEST_STAT:
        write_stat(encoder);
        break;
    case REQUEST_TRIM:
        /* The watcher's next look wakes the messenger for the callbacks that this leaves. */
        encoder_line(encoder, "freed");
        encoder_number(encoder, reclaim_now(request->bytes));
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
struct encoder answer_request(const struct request *request)
{
    size_t size = USUAL_REPLY_BYTES;
    for (unsigned attempt = 0; attempt < STAT_ATTEMPTS; attempt++) {
        struct encoder encoder = {.data = meta_alloc(size), .size = size};
        if (!encoder.data)
            break;
        encoder_finish(&encoder, carry_out(request, &encoder));
        if (encoder.length <= size)
            return encoder;
        meta_free(encoder.data);
        size = encoder.length + encoder.length / 2;
    }
    return (struct encoder){0};
}
