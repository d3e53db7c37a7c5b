#include "decompress/scratch.h"

#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>

#include "os/numbers.h"
#include "os/sync.h"

#define UNIT (16 * KIB)
/* One mapping of up to this size is kept, to spare most recordings their page faults. */
#define LARGEST_SPARE MIB

/* It begins with a record of itself. */
static struct scratch *_Atomic spare;

static void *map(size_t size)
{
    return mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

/* ThreadSanitizer does not see mremap, and would take an address that is reused for a race. */
static void *enlarge(const struct scratch *scratch, size_t size)
{
#ifdef UNDER_THREAD_SANITIZER
    void *const bytes = map(size);
    if (bytes != MAP_FAILED) {
        memcpy(bytes, scratch->bytes, scratch->size);
        (void)munmap(scratch->bytes, scratch->size);
    }
    return bytes;
#else
    return mremap(scratch->bytes, scratch->size, size, MREMAP_MAYMOVE);
#endif
}

bool scratch_grow(struct scratch *scratch, size_t size)
{
    const struct scratch *const kept = scratch->bytes ? NULL : atomic_exchange(&spare, NULL);
    if (kept)
        *scratch = *kept;
    if (scratch->bytes && size <= scratch->size)
        return true;
    size = round_up(max_u64(size, scratch->size + scratch->size / 4 + 1), UNIT);
    void *const bytes = scratch->bytes ? enlarge(scratch, size) : map(size);
    if (bytes != MAP_FAILED)
        *scratch = (struct scratch){bytes, size};
    return bytes != MAP_FAILED;
}

void scratch_free(struct scratch *scratch)
{
    if (!scratch->bytes)
        return;
    struct scratch *none = NULL, *const record = (void *)scratch->bytes;
    *record = *scratch;
    if (scratch->size > LARGEST_SPARE || !atomic_compare_exchange_strong(&spare, &none, record))
        (void)munmap(scratch->bytes, scratch->size);
    *scratch = (struct scratch){0};
}
