/* RSS over time against the threshold, drawn in characters. */
#ifndef TOOL_CHART_H
#define TOOL_CHART_H

#include <stdint.h>
#include <stdio.h>

#define CHART_SAMPLES 512

/* The lines that a chart takes besides its rows. */
#define CHART_MARGIN 2

struct sample {
    uint64_t rss;
    uint64_t threshold; /* UINT64_MAX if there is none. */
};

/* Starts as zeros, but for the interval. */
struct chart {
    uint64_t interval;
    struct sample samples[CHART_SAMPLES];
    size_t count; /* Of all the samples so far. The array holds the latest. */
};

void chart_add(struct chart *chart, struct sample sample);

/* Draws a column for each sample, the latest on the right, in `width` characters altogether. */
void chart_draw(FILE *out, const struct chart *chart, size_t width, size_t rows);

#endif
