/*
 * The job that the examples share, with nothing of libpurgeable in it: skewed random reads of the
 * files under a directory. gzip files are inflated, and if there are none, any files serve.
 */
#ifndef EXAMPLES_FILES_H
#define EXAMPLES_FILES_H

#include <err.h>
#include <ftw.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zlib.h>

/* Limits that keep a run to a few seconds, whatever the directory holds. */
enum {
    MOST_FILES = 20000,
    LARGEST_FILE = 8 << 20,
    MOST_DATA = 64 << 20,
    MOST_READS = 200000,
    MOST_SERVED = 800 << 20
};

struct file {
    char *path;
    size_t size; /* Inflated. */
    uint32_t crc;
};

static struct file files[MOST_FILES];
static size_t file_count, data_bytes, loads;
static const char *wanted_suffix;

/* Returns the number of bytes, or -1 if the file is unreadable or damaged. */
static int inflate_file(const char *path, void *data, size_t size)
{
    gzFile input = gzopen(path, "rbe");
    if (!input)
        return -1;
    const int length = gzread(input, data, (unsigned)size);
    return gzclose(input) == Z_OK ? length : -1;
}

static bool load_file(const struct file *file, void *data)
{
    loads++;
    return inflate_file(file->path, data, file->size) == (int)file->size;
}

static void check_file(const struct file *file, const void *data)
{
    if (crc32_z(0, data, file->size) != file->crc)
        errx(1, "%s: wrong bytes", file->path);
}

static unsigned char *scratch;

static int add_file(const char *path, const struct stat *status, int kind, struct FTW *place)
{
    (void)place;
    const size_t length = strlen(path), suffix = strlen(wanted_suffix);
    if (kind != FTW_F || !S_ISREG(status->st_mode) || length < suffix ||
        strcmp(path + length - suffix, wanted_suffix) != 0)
        return 0;
    const int size = inflate_file(path, scratch, LARGEST_FILE);
    if (size <= 0)
        return 0;
    files[file_count] = (struct file){strdup(path), size, crc32_z(0, scratch, size)};
    if (!files[file_count].path)
        err(1, "strdup");
    data_bytes += size;
    return ++file_count == MOST_FILES || data_bytes >= MOST_DATA;
}

static void find_files(const char *directory)
{
    char *const start = realpath(directory, NULL);
    scratch = malloc(LARGEST_FILE);
    if (!start || !scratch)
        err(1, "%s", directory);
    for (int pass = 0; pass < 2 && file_count == 0; pass++) {
        wanted_suffix = pass == 0 ? ".gz" : "";
        if (nftw(start, add_file, 16, FTW_PHYS) < 0)
            err(1, "%s", directory);
    }
    if (file_count == 0)
        errx(1, "%s has no readable file that is not empty", directory);
    free(scratch);
    free(start);
}

static double peak_mebibytes(void)
{
    char line[128];
    double peak = 0;
    FILE *const status = fopen("/proc/self/status", "re");
    while (status && fgets(line, sizeof line, status)) {
        if (strncmp(line, "VmHWM:", 6) == 0)
            peak = strtod(line + 6, NULL) / 1024;
    }
    if (status)
        fclose(status);
    return peak;
}

/* Prints the files, their bytes, the reads, the seconds, the hit rate and the peak RSS in MiB. */
static void serve_reads(void (*serve)(size_t index))
{
    /* The peak so far is that of finding the files. */
    FILE *const peak = fopen("/proc/self/clear_refs", "we");
    if (peak) {
        fputs("5", peak);
        fclose(peak);
    }
    struct timespec start, end;
    size_t reads = 0;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (size_t served = 0; reads < MOST_READS && served < MOST_SERVED; reads++) {
        /* A tenth of the files get more than half of the reads. The prime scatters them. */
        const double draw = drand48();
        const size_t rank = (size_t)(draw * draw * draw * draw * (double)file_count);
        const size_t index = rank * 1000003 % file_count;
        serve(index);
        served += files[index].size;
    }
    clock_gettime(CLOCK_MONOTONIC, &end);
    printf("%zu %zu %zu %.2f %.1f %.1f\n", file_count, data_bytes, reads,
           (double)(end.tv_sec - start.tv_sec) + (double)(end.tv_nsec - start.tv_nsec) / 1e9,
           100 * (1 - (double)loads / (double)reads), peak_mebibytes());
}

#endif
