#include "region/guard.h"

#include "base/log.h"
#include "base/settings.h"
#include "os/pages.h"
#include "region/content.h"

/* Weak, so that the program alone need be built with the sanitizer. */
__attribute__((weak)) void asan_poison(const volatile void *start,
                                       size_t size) __asm__("__asan_poison_memory_region");
__attribute__((weak)) void asan_unpoison(const volatile void *start,
                                         size_t size) __asm__("__asan_unpoison_memory_region");

static atomic_bool ever_protected;

static bool protects(void)
{
    return setting_value(SETTING_DEBUG).number == DEBUG_PROTECT;
}

bool guard_is_wanted(void)
{
    return asan_poison || protects();
}

static bool set_access(const purgeable_region *region, uint32_t word, bool accessible)
{
    static atomic_flag warned = ATOMIC_FLAG_INIT;
    const struct extent extent = content_extent(region, word);
    const bool done = pages_set_access(extent.start, extent.size, accessible);
    if (!done && !atomic_flag_test_and_set(&warned))
        log_line(LOG_WARN, "debug=protect has run out of mappings: raise vm.max_map_count");
    return done;
}

/* Poison covers whole words of 8 bytes. What follows an adopted buffer is not ours to cover. */
static size_t poison_size(const purgeable_region *region, uint32_t word)
{
    const size_t size = atomic_load(&region->size);
    return word & WORD_ADOPTED ? size : (size + 7) / 8 * 8;
}

void guard_restore(const purgeable_region *region, uint32_t word)
{
    if (!(word & WORD_GUARDED))
        return;
    if (asan_poison)
        asan_poison(region->data, poison_size(region, word));
    if (protects()) {
        atomic_store(&ever_protected, true);
        (void)set_access(region, word, false);
    }
}

bool guard_lift(const purgeable_region *region, uint32_t word)
{
    if (!(word & WORD_GUARDED))
        return true;
    if (atomic_load(&ever_protected) && !set_access(region, word, true))
        return false;
    if (asan_unpoison)
        asan_unpoison(region->data, poison_size(region, word));
    return true;
}
