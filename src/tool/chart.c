#include "tool/chart.h"

#include <langinfo.h>
#include <string.h>

#include "base/parse.h"
#include "os/clock.h"
#include "os/numbers.h"
#include "tool/text.h"

#define AXIS_WIDTH 11
#define EIGHTHS 8
/* A threshold this many times the highest RSS would flatten the curve, and is left off. */
#define FAR_ABOVE 8

struct glyphs {
    const char *bars[EIGHTHS + 1];
    const char *threshold, *crossing, *axis;
};

static const struct glyphs unicode = {{" ", "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"}, "─", "╪", "│"};
static const struct glyphs ascii = {{" ", "_", "_", ".", ".", ":", ":", "#", "#"}, "-", "+", "|"};

struct canvas {
    const struct glyphs *glyphs;
    size_t columns, rows;
    uint64_t row_bytes;
};

void chart_add(struct chart *chart, struct sample sample)
{
    chart->samples[chart->count++ % CHART_SAMPLES] = sample;
}

/* The sample that is `age` samples older than the latest, or a blank. */
static struct sample sample_at(const struct chart *chart, size_t age)
{
    return age < chart->count ? chart->samples[(chart->count - 1 - age) % CHART_SAMPLES]
                              : (struct sample){0, UNLIMITED};
}

/* The scale puts the threshold in the middle of a row, where its line is drawn. */
static uint64_t choose_row_bytes(const struct chart *chart, size_t columns, size_t rows)
{
    uint64_t peak = MIB;
    for (size_t age = 0; age < columns; age++)
        peak = max_u64(peak, min_u64(sample_at(chart, age).rss, QUANTITY_MAX));
    const uint64_t least = peak / rows + 1;
    const uint64_t threshold = sample_at(chart, 0).threshold;
    if (threshold / FAR_ABOVE > peak || threshold < least)
        return least;
    const uint64_t line = min_u64((threshold - least / 2) / least, rows - 1);
    return (uint64_t)((double)threshold / ((double)line + 0.5));
}

static void draw_row(FILE *out, const struct chart *chart, const struct canvas *canvas, size_t row)
{
    const uint64_t step = canvas->row_bytes, floor = row * step;
    const uint64_t threshold = sample_at(chart, 0).threshold;
    struct label label = {""};
    if (threshold / step == row)
        label = text_size(threshold);
    else if (row == canvas->rows - 1 || row == canvas->rows / 2 || row == 0)
        label = text_size(floor + step / 2);
    fprintf(out, "%*s %s", AXIS_WIDTH - 2, label.text, canvas->glyphs->axis);

    enum style current = STYLE_NORMAL;
    for (size_t age = canvas->columns; age-- > 0;) {
        const struct sample sample = sample_at(chart, age);
        const uint64_t filled = min_u64(saturating_sub(sample.rss, floor), step);
        const size_t eighths = (size_t)((double)filled / (double)step * EIGHTHS + 0.5);
        const char *glyph = canvas->glyphs->bars[eighths];
        enum style style = text_style_of(sample.rss, sample.threshold);
        /* The line also runs through the part that has no samples yet. */
        if ((age < chart->count ? sample.threshold : threshold) / step == row) {
            const bool over = sample.rss > sample.threshold;
            glyph = over ? canvas->glyphs->crossing : canvas->glyphs->threshold;
            style = over ? style : STYLE_NORMAL;
        }
        fprintf(out, "%s%s", style == current ? "" : text_style(style), glyph);
        current = style;
    }
    fprintf(out, "%s\n", text_style(STYLE_NORMAL));
}

static void draw_legend(FILE *out, const struct chart *chart, const struct canvas *canvas)
{
    const uint64_t threshold = sample_at(chart, 0).threshold;
    fprintf(out, "%*s%s RSS", AXIS_WIDTH, "", canvas->glyphs->bars[EIGHTHS]);
    if (threshold / canvas->row_bytes < canvas->rows)
        fprintf(out, "   %s threshold", canvas->glyphs->threshold);
    else if (threshold != UNLIMITED)
        fprintf(out, "   (the threshold, %s, is far above)", text_size(threshold).text);
    fputc('\n', out);
}

void chart_draw(FILE *out, const struct chart *chart, size_t width, size_t rows)
{
    struct canvas canvas = {
        .glyphs = strcmp(nl_langinfo(CODESET), "UTF-8") == 0 ? &unicode : &ascii,
        .columns = clamp_u64(saturating_sub(width, AXIS_WIDTH + 1), 16, CHART_SAMPLES),
        .rows = rows};
    canvas.row_bytes = choose_row_bytes(chart, canvas.columns, rows);
    draw_legend(out, chart, &canvas);
    for (size_t row = rows; row-- > 0;)
        draw_row(out, chart, &canvas, row);

    char start[48];
    (void)snprintf(start, sizeof start, "%.0f s ago",
                   (double)canvas.columns * (double)chart->interval / (double)SECOND);
    fprintf(out, "%*s%-*snow\n", AXIS_WIDTH, "", (int)(canvas.columns - strlen("now")), start);
}
