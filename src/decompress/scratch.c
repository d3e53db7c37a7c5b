#include "decompress/scratch.h"

#include <stdatomic.h>
#include <sys/mman.h>

#include "os/numbers.h"

/* One mapping of this size is kept, to spare most recordings their page faults. */
#define USUAL_SIZE MIB

static uint8_t *_Atomic spare;

bool scratch_grow(struct scratch *scratch, size_t size)
{
    if (!scratch->bytes && (scratch->bytes = atomic_exchange(&spare, NULL)))
        scratch->size = USUAL_SIZE;
    if (scratch->bytes && size <= scratch->size)
        return true;
    size = round_up(max_u64(size, 1), USUAL_SIZE);
    void *const bytes = scratch->bytes ? mremap(scratch->bytes, scratch->size, size, MREMAP_MAYMOVE)
                                       : mmap(NULL, size, PROT_READ | PROT_WRITE,
                                              MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (bytes != MAP_FAILED)
        *scratch = (struct scratch){bytes, size};
    return bytes != MAP_FAILED;
}

void scratch_free(struct scratch *scratch)
{
    uint8_t *none = NULL;
    if (scratch->bytes && (scratch->size != USUAL_SIZE ||
                           !atomic_compare_exchange_strong(&spare, &none, scratch->bytes)))
        (void)munmap(scratch->bytes, scratch->size);
    *scratch = (struct scratch){0};
}
