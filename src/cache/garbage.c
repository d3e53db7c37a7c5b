#include "cache/garbage.h"

#include "cache/pins.h"
#include "heap/meta.h"
#include "os/numbers.h"

/* Index tables only grow, so freed ones seldom fit a later request. */
#define PURGE_BYTES (16 * KIB)

struct scrap {
    struct scrap *older;
    void *memory;
    size_t size;
    uint64_t epoch;
};

void garbage_add(struct garbage *garbage, void *memory, size_t size)
{
    if (!memory)
        return;
    struct scrap *const scrap = meta_alloc(sizeof *scrap);
    if (!scrap) {
        pins_synchronize();
        meta_free(memory);
        return;
    }
    *scrap = (struct scrap){garbage->newest, memory, size, pins_end_epoch()};
    garbage->newest = scrap;
    garbage->bytes += size;
}

void garbage_collect(struct garbage *garbage, uint64_t oldest)
{
    const size_t before = garbage->bytes;
    struct scrap **link = &garbage->newest;
    while (*link && (*link)->epoch >= oldest)
        link = &(*link)->older;
    while (*link) {
        struct scrap *const scrap = *link;
        *link = scrap->older;
        garbage->bytes -= scrap->size;
        meta_free(scrap->memory);
        meta_free(scrap);
    }
    if (before - garbage->bytes >= PURGE_BYTES)
        meta_purge();
}
