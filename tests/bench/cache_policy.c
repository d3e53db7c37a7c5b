/*
 * How well the cache chooses. The trace rows need $TRACES: a folder of NAME.xz files, and a
 * reference.tsv whose rows, after a heading, start with a name, a capacity and LRU's miss ratio.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bench/bench.h"
#include "bench/workload.h"

#define ROW_LIMIT 256

struct trace_row {
    char name[64];
    size_t capacity;
    double lru;
};

static size_t read_reference(struct trace_row rows[ROW_LIMIT])
{
    const char *const folder = getenv("TRACES");
    if (!folder) {
        row("Misses on traces", NULL, true, "skipped: no folder of traces was given");
        return 0;
    }
    char line[4096];
    snprintf(line, sizeof line, "%s/reference.tsv", folder);
    FILE *const file = fopen(line, "re");
    REQUIRE(file && fgets(line, sizeof line, file));
    size_t count = 0;
    for (; count < ROW_LIMIT && fgets(line, sizeof line, file); count++) {
        char *rest = line;
        snprintf(rows[count].name, sizeof rows[count].name, "%.63s", strsep(&rest, "\t"));
        REQUIRE(rest);
        rows[count].capacity = strtoull(rest, &rest, 10);
        rows[count].lru = strtod(rest, NULL);
        REQUIRE(rows[count].capacity > 0 && rows[count].lru > 0);
    }
    fclose(file);
    return count;
}

struct replay {
    struct requests requests;
    size_t value_size;
    size_t count_limit;
    uint64_t room; /* If not 0, the threshold is this far above the RSS at the start. */

    double miss_ratio;
    size_t mean_count; /* Once the cache has filled. */
};

static void replay(void *context)
{
    static const char value[KIB] = {1};
    struct replay *const job = context;
    purgeable_cache *const cache = purgeable_cache_create("trace");
    purgeable_cache_set_count_limit(cache, job->count_limit);
    if (job->room)
        configure_number("rss_threshold", rss_bytes() + job->room);
    size_t misses = 0, full_misses = 0, held = 0;
    for (size_t i = 0; i < job->requests.count; i++) {
        const struct key key = key_of(job->requests.numbers[i]);
        purgeable_ref ref;
        if (purgeable_cache_get(cache, &key, sizeof key, &ref)) {
            purgeable_cache_release(&ref);
            continue;
        }
        REQUIRE(purgeable_cache_put(cache, &key, sizeof key, value, job->value_size, 1) == 0);
        if (++misses > purgeable_cache_count(cache)) {
            full_misses++;
            held += purgeable_cache_count(cache);
        }
    }
    job->miss_ratio = (double)misses / (double)job->requests.count;
    job->mean_count = full_misses ? held / full_misses : misses;
}

struct savings {
    size_t rows;
    double total;
    double worst;
};

static void add_saving(struct savings *savings, double saved)
{
    savings->worst = savings->rows++ ? fmin(savings->worst, saved) : saved;
    savings->total += saved;
}

static void report_savings(const char *what, const char *target, struct savings savings)
{
    if (savings.rows == 0)
        return;
    const double mean = savings.total / (double)savings.rows;
    row(what, target, mean >= 9 && savings.worst >= -3, "mean %.1f%%, worst %.1f%%, of %zu rows",
        mean, savings.worst, savings.rows);
}

/* The policy's design and constants were chosen on these. */
static bool is_for_tuning(const char *name)
{
    return strcmp(name, "web07") == 0 || strcmp(name, "sprite") == 0 || strcmp(name, "oltp") == 0;
}

static void traces(void)
{
    struct trace_row rows[ROW_LIMIT];
    const size_t count = read_reference(rows);
    struct savings all = {0}, tuning = {0}, held_out = {0};
    for (size_t i = 0; i < count; i++) {
        struct replay job = {trace_requests(getenv("TRACES"), rows[i].name), .value_size = 8,
                             .count_limit = rows[i].capacity};
        in_child(replay, &job, sizeof job);
        const double saved = 100 * (1 - job.miss_ratio / rows[i].lru);
        if (getenv("VERBOSE"))
            row(rows[i].name, NULL, true, "%zu entries: %.4f, %+.1f%%", rows[i].capacity,
                job.miss_ratio, saved);
        add_saving(&all, saved);
        add_saving(is_for_tuning(rows[i].name) ? &tuning : &held_out, saved);
        free(job.requests.numbers);
    }
    report_savings("Misses saved against LRU on the traces", "mean ≥ 9%, no row below −3%", all);
    report_savings("The same, on the traces that the policy was tuned on", NULL, tuning);
    report_savings("The same, on the traces that were held out", NULL, held_out);
}

#define PASS_KEYS 20000
#define WARMING_PASSES 2
#define COUNTED_PASSES 8

/* A pass can hit at most the entries that the cache holds when it starts. */
static double percent_of_best_hits(size_t capacity, bool shuffled)
{
    static uint32_t numbers[PASS_KEYS];
    purgeable_cache *const cache = purgeable_cache_create("passes");
    purgeable_cache_set_count_limit(cache, capacity);
    uint64_t seed = 1;
    size_t hits = 0;
    for (int pass = -WARMING_PASSES; pass < COUNTED_PASSES; pass++) {
        for (uint32_t number = 0; number < PASS_KEYS; number++) {
            const size_t place = shuffled ? random_next(&seed) % (number + 1) : number;
            numbers[number] = numbers[place];
            numbers[place] = number;
        }
        for (size_t i = 0; i < PASS_KEYS; i++) {
            const struct key key = key_of(numbers[i]);
            purgeable_ref ref;
            if (purgeable_cache_get(cache, &key, sizeof key, &ref))
                hits += pass >= 0;
            else
                REQUIRE(purgeable_cache_put(cache, &key, sizeof key, &key, sizeof key, 1) == 0);
            purgeable_cache_release(&ref);
        }
    }
    purgeable_cache_destroy(cache);
    return 100 * (double)hits / (double)(capacity * COUNTED_PASSES);
}

static void repeated_passes(void)
{
    static const size_t percents[] = {10, 25, 50, 75, 90};
    double in_order = INFINITY, shuffled = INFINITY;
    for (size_t i = 0; i < COUNT_OF(percents); i++) {
        const size_t capacity = PASS_KEYS * percents[i] / 100;
        in_order = fmin(in_order, percent_of_best_hits(capacity, false));
        shuffled = fmin(shuffled, percent_of_best_hits(capacity, true));
    }
    row("Repeated passes with room for 10% to 90% of the keys: share of the best possible hits",
        "≥ 80%", fmin(in_order, shuffled) >= 80, "at worst %.0f%% in order, %.0f%% shuffled",
        in_order, shuffled);
}

static void bounded_by_memory(void)
{
    struct trace_row rows[ROW_LIMIT];
    const size_t count = read_reference(rows);
    double worst = -INFINITY;
    for (size_t i = 0; i < count; i++) {
        if (rows[i].capacity < 10000)
            continue;
        const struct requests requests = trace_requests(getenv("TRACES"), rows[i].name);
        struct replay by_memory = {requests, .value_size = KIB, .room = rows[i].capacity * 1200};
        in_child(replay, &by_memory, sizeof by_memory);
        struct replay by_count = {requests, .value_size = KIB, .count_limit = by_memory.mean_count};
        in_child(replay, &by_count, sizeof by_count);
        const double excess = 100 * (by_memory.miss_ratio / by_count.miss_ratio - 1);
        if (getenv("VERBOSE"))
            row(rows[i].name, NULL, true, "%zu entries: %.4f, %+.1f%%", by_memory.mean_count,
                by_memory.miss_ratio, excess);
        worst = fmax(worst, excess);
        free(requests.numbers);
    }
    if (worst > -INFINITY)
        row("The large rows with 1 KiB values: misses under a threshold, against a count limit "
            "that holds as many",
            "within 5%", worst <= 5, "%+.1f%% at worst", worst);
}

#define COST_KEYS 20000
#define COST_UNIT (2 * MICROSECOND)

/* Each maps a number from 0 to 1, drawn for a key, to a cost from 1 to 100. */
static double tenth_is_dear(double drawn)
{
    return drawn < 0.1 ? 100 : 1;
}

static double half_is_dear(double drawn)
{
    return drawn < 0.5 ? 100 : 1;
}

static double spread_by_ratio(double drawn)
{
    return pow(100, drawn);
}

struct costs {
    const char *label;
    double (*shape)(double drawn);
    double spent;
};

static double cost_of(const struct costs *costs, const struct key *key)
{
    return costs->shape((double)(key->words[0] >> 11) * 0x1p-53);
}

/* The cache learns the cost only by timing this. */
static bool build_slowly(purgeable_build *build, const void *key, size_t key_size, void *context)
{
    (void)key_size;
    struct costs *const costs = context;
    const double cost = cost_of(costs, key);
    void *const value = purgeable_build_reserve(build, 100, 1);
    const uint64_t end = clock_now() + (uint64_t)(cost * COST_UNIT);
    REQUIRE(value);
    memset(value, 1, 100);
    while (clock_now() < end) {
    }
    costs->spent += cost;
    return true;
}

/* A put tells the cache nothing of the cost, so the same cache is its own cost-blind peer. */
static double rebuild_cost(struct costs *costs, struct requests requests, bool blind)
{
    purgeable_cache *const cache = purgeable_cache_create("costs");
    purgeable_cache_set_count_limit(cache, COST_KEYS / 10);
    for (size_t i = 0; i < requests.count; i++) {
        static const char value[100];
        const struct key key = key_of(requests.numbers[i]);
        purgeable_ref ref;
        if (i == requests.count / 3)
            costs->spent = 0;
        if (!blind) {
            REQUIRE(
                purgeable_cache_get_or_build(cache, &key, sizeof key, build_slowly, costs, &ref));
        } else if (!purgeable_cache_get(cache, &key, sizeof key, &ref)) {
            REQUIRE(purgeable_cache_put(cache, &key, sizeof key, value, sizeof value, 1) == 0);
            costs->spent += cost_of(costs, &key);
        }
        purgeable_cache_release(&ref);
    }
    purgeable_cache_destroy(cache);
    return costs->spent;
}

static int by_falling_worth(const void *left, const void *right)
{
    const double a = *(const double *)left, b = *(const double *)right;
    return (a < b) - (a > b);
}

/* What it would cost to know every key's requests and cost beforehand, and keep the best keys. */
static double foreseen_cost(const struct costs *costs, struct requests requests)
{
    static double worth[COST_KEYS];
    memset(worth, 0, sizeof worth);
    for (size_t i = requests.count / 3; i < requests.count; i++) {
        const struct key key = key_of(requests.numbers[i]);
        worth[requests.numbers[i]] += cost_of(costs, &key);
    }
    qsort(worth, COST_KEYS, sizeof *worth, by_falling_worth);
    double spent = 0;
    for (size_t i = COST_KEYS / 10; i < COST_KEYS; i++)
        spent += worth[i];
    return spent;
}

static void mixed_costs(void)
{
    struct costs mixes[] = {{"a tenth of the keys cost 100×", tenth_is_dear, 0},
                            {"half cost 100×", half_is_dear, 0},
                            {"log-uniform from 1× to 100×", spread_by_ratio, 0}};
    const struct requests requests = zipf_requests(600000, COST_KEYS, 0.99, 1);
    for (size_t i = 0; i < COUNT_OF(mixes); i++) {
        const double blind = rebuild_cost(&mixes[i], requests, true);
        const double saved = 100 * (1 - rebuild_cost(&mixes[i], requests, false) / blind);
        char what[160];
        snprintf(what, sizeof what, "Rebuild time saved against cost-blind eviction: %s",
                 mixes[i].label);
        row(what, "≥ 30%", saved >= 30, "%.0f%% (with foresight, %.0f%%)", saved,
            100 * (1 - foreseen_cost(&mixes[i], requests) / blind));
    }
    free(requests.numbers);
}

int main(int argc, char **argv)
{
    static const struct benchmark benchmarks[] = {{"traces", traces},
                                                  {"passes", repeated_passes},
                                                  {"bounded", bounded_by_memory},
                                                  {"costs", mixed_costs}};
    return run_benchmarks(benchmarks, COUNT_OF(benchmarks), argc, argv);
}
