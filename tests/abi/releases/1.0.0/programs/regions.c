/*
 * Keeps inflated files in purgeable regions, which rebuild themselves when they have been dropped.
 *
 *     cc -D_GNU_SOURCE regions.c $(pkg-config --cflags --libs purgeable zlib) -o regions
 *     PURGEABLE_RSS_THRESHOLD=32M ./regions purgeable /usr/share
 */
#include <purgeable.h>

#include "files.h"

static bool rebuild(void *data, size_t size, void *file)
{
    (void)size;
    return load_file(file, data);
}

static void serve_from_region(size_t index)
{
    static purgeable_region *regions[MOST_FILES];
    struct file *const file = &files[index];
    purgeable_region *region = regions[index];
    if (!region) {
        /* A region is born locked. */
        region = regions[index] = purgeable_region_create(file->size);
        if (!region || !load_file(file, purgeable_region_data(region)))
            err(1, "%s", file->path);
        purgeable_region_set_rebuild(region, rebuild, file);
    } else if (!purgeable_region_lock(region)) {
        err(1, "%s", file->path);
    }
    check_file(file, purgeable_region_data(region));
    purgeable_region_unlock(region);
}

/* For comparison: keep everything, or nothing. */
static bool keep;

static void serve_from_malloc(size_t index)
{
    static void *kept[MOST_FILES];
    const struct file *const file = &files[index];
    if (!kept[index]) {
        kept[index] = malloc(file->size);
        if (!kept[index] || !load_file(file, kept[index]))
            err(1, "%s", file->path);
    }
    check_file(file, kept[index]);
    if (!keep) {
        free(kept[index]);
        kept[index] = NULL;
    }
}

int main(int argc, char **argv)
{
    const bool purgeable = argc == 3 && strcmp(argv[1], "purgeable") == 0;
    keep = argc == 3 && strcmp(argv[1], "malloc") == 0;
    if (argc != 3 || !(purgeable || keep || strcmp(argv[1], "none") == 0))
        errx(2, "usage: regions none|malloc|purgeable DIRECTORY");
    find_files(argv[2]);
    serve_reads(purgeable ? serve_from_region : serve_from_malloc);
    return 0;
}
