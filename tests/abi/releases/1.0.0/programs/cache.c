/*
 * Keeps inflated files in a cache keyed by path. Each is inflated straight into the cache's memory.
 *
 *     cc -D_GNU_SOURCE cache.c $(pkg-config --cflags --libs purgeable zlib) -o cache
 *     PURGEABLE_RSS_THRESHOLD=32M ./cache /usr/share
 */
#include <purgeable.h>

#include "files.h"

static purgeable_cache *cache;

static bool build_value(purgeable_build *build, const void *key, size_t key_size, void *context)
{
    (void)key;
    (void)key_size;
    const struct file *const file = context;
    void *const data = purgeable_build_reserve(build, file->size, 0);
    return data && load_file(file, data);
}

static void serve_from_cache(size_t index)
{
    struct file *const file = &files[index];
    purgeable_ref ref;
    if (!purgeable_cache_get_or_build(cache, file->path, strlen(file->path), build_value, file,
                                      &ref))
        err(1, "%s", file->path);
    check_file(file, ref.data);
    purgeable_cache_release(&ref);
}

int main(int argc, char **argv)
{
    if (argc != 2)
        errx(2, "usage: cache DIRECTORY");
    find_files(argv[1]);
    cache = purgeable_cache_create("files");
    if (!cache)
        err(1, "purgeable_cache_create");
    serve_reads(serve_from_cache);
    purgeable_cache_destroy(cache);
    return 0;
}
