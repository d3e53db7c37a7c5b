/*
 * Statistics in Prometheus's text format. node_exporter's textfile collector wants each metric's
 * samples together, no two with the same labels, and no timestamps.
 */
#include <inttypes.h>
#include <string.h>

#include "os/clock.h"
#include "tool/survey.h"
#include "tool/text.h"

struct metric {
    char name[96];
    const char *meaning;
    bool is_counter;
    bool is_time; /* Counted in nanoseconds, and shown in seconds, as Prometheus wants. */
    bool introduced;
};

static struct metric metric_for(const char *group, const struct statistic_info *info,
                                bool is_counter)
{
    const char *const unit = strrchr(info->name, '_');
    struct metric metric = {.meaning = info->meaning,
                            .is_counter = is_counter,
                            .is_time = unit && strcmp(unit, "_ns") == 0};
    const int length = metric.is_time ? (int)(unit - info->name) : (int)strlen(info->name);
    (void)snprintf(metric.name, sizeof metric.name, "purgeable_%s%.*s%s%s", group, length,
                   info->name, metric.is_time ? "_seconds" : "", is_counter ? "_total" : "");
    return metric;
}

/* `cache` is NULL for a metric of the process. */
static void print_sample(FILE *out, struct metric *metric, const struct target *target,
                         const struct reply_cache *cache, uint64_t value)
{
    if (value == NO_VALUE)
        return;
    if (!metric->introduced)
        fprintf(out, "# HELP %s %s.\n# TYPE %s %s\n", metric->name, metric->meaning, metric->name,
                metric->is_counter ? "counter" : "gauge");
    metric->introduced = true;

    fprintf(out, "%s{pid=\"%d\",command=\"", metric->name, (int)target->pid);
    text_print(out, target->command, QUOTING_PROMETHEUS);
    if (cache) {
        fprintf(out, "\",serial=\"%" PRIu64 "\",cache=\"", cache->serial);
        text_print(out, cache->name, QUOTING_PROMETHEUS);
    }
    if (metric->is_time)
        fprintf(out, "\"} %" PRIu64 ".%09" PRIu64 "\n", value / SECOND, value % SECOND);
    else
        fprintf(out, "\"} %" PRIu64 "\n", value);
}

/* What the kernel knows of a process, and the library does not. */
static void print_from_proc(FILE *out, const struct survey *survey)
{
    static const struct statistic_info
        peak_info = {"rss_peak_bytes", "The highest resident memory of the process so far"},
        pss_info = {"pss_bytes", "Resident memory, with each shared page divided among its users"};
    struct metric peak = metric_for("", &peak_info, false), pss = metric_for("", &pss_info, false);
    const struct finding *const findings = survey->findings;
    for (size_t i = 0; i < survey->count; i++)
        print_sample(out, &peak, &findings[i].answer.target, NULL,
                     findings[i].answer.target.peak_rss);
    for (size_t i = 0; i < survey->count; i++)
        print_sample(out, &pss, &findings[i].answer.target, NULL, findings[i].pss);
}

void print_prometheus(FILE *out, const struct survey *survey)
{
    const struct finding *const findings = survey->findings;
    for (enum statistic statistic = 0; statistic < STAT_COUNT; statistic++) {
        struct metric metric =
            metric_for("", statistic_info(statistic), statistic >= STAT_FIRST_COUNTER);
        for (size_t i = 0; i < survey->count; i++)
            print_sample(out, &metric, &findings[i].answer.target, NULL,
                         findings[i].answer.reply.values[statistic]);
    }
    print_from_proc(out, survey);
    for (enum cache_statistic statistic = 0; statistic < CACHE_STAT_COUNT; statistic++) {
        struct metric metric = metric_for("cache_", cache_statistic_info(statistic),
                                          statistic >= CACHE_STAT_FIRST_COUNTER);
        for (size_t i = 0; i < survey->count; i++) {
            const struct reply *const reply = &findings[i].answer.reply;
            for (size_t j = 0; j < reply->cache_count; j++)
                print_sample(out, &metric, &findings[i].answer.target, &reply->caches[j],
                             reply->caches[j].values[statistic]);
        }
    }
}
