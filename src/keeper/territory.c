#include "keeper/territory.h"

#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#include "keeper/backend.h"
#include "os/numbers.h"

/* Each of an arena's mappings is larger than the last. With more, any address may be the heap's. */
#define MOST_MAPPINGS 4096

/* jemalloc's option. A signal handler could not ask its controls. */
HIDDEN __attribute__((weak)) extern const char *je_opt_dss;

static struct mapping {
    _Atomic uintptr_t start, end;
} mappings[MOST_MAPPINGS];
static atomic_size_t mapping_count;

void territory_add(const void *start, size_t size)
{
    const size_t index = atomic_fetch_add(&mapping_count, 1);
    if (index < MOST_MAPPINGS) {
        atomic_store(&mappings[index].start, (uintptr_t)start);
        atomic_store(&mappings[index].end, (uintptr_t)start + size);
    }
}

/* jemalloc aligns a mapping by trimming its ends, where a JIT's pages may come to lie. */
void territory_remove(const void *start, size_t size)
{
    const uintptr_t first = (uintptr_t)start, end = first + size;
    for (size_t i = min_u64(atomic_load(&mapping_count), MOST_MAPPINGS); i-- > 0;) {
        if (atomic_compare_exchange_strong(&mappings[i].start, &(uintptr_t){first}, end) ||
            atomic_compare_exchange_strong(&mappings[i].end, &(uintptr_t){end}, first))
            return;
    }
}

static bool is_from_sbrk(uintptr_t address)
{
    return &je_opt_dss && strcmp(je_opt_dss, "primary") == 0 && address < (uintptr_t)sbrk(0);
}

bool territory_overlaps(const void *start, size_t size)
{
    const uintptr_t first = (uintptr_t)start, end = saturating_add(first, size);
    const size_t count = atomic_load(&mapping_count);
    if (count > MOST_MAPPINGS || is_from_sbrk(first))
        return true;
    for (const struct mapping *mapping = mappings; mapping < mappings + count; mapping++) {
        if (max_u64(first, atomic_load(&mapping->start)) < min_u64(end, atomic_load(&mapping->end)))
            return true;
    }
    return false;
}
