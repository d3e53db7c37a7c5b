/*
 * Finds each copy of a codec as it is loaded, and leads its callers to the adapter.
 *
 * Exporting a codec's names would offer them to programs that do not have it, and would not say
 * which copy a caller meant. So the loader is left to choose. The copy's own symbols are pointed at
 * its wrappers, which serves dlsym, lazy binding and later libraries. What the loader has bound to
 * it already is found by its value.
 */
#include <dlfcn.h>
#include <errno.h>
#include <purgeable/api.h>
#include <string.h>

#include "decompress/codec.h"
#include "os/elf.h"
#include "os/numbers.h"
#include "os/sync.h"

static const struct codec *const codecs[] = {&zlib_codec, &libdeflate_codec, &zstd_codec,
                                             &lzma_codec};

/* All of this is under the lock that dl_iterate_phdr holds. */
static unsigned long long loads_seen;
static uint64_t last_serial;
/* A copy that has been passed over must stay so: its callers are running. */
static bool has_run_out[COUNT_OF(codecs)];

struct walk {
    size_t skipped;
    void (*visit)(const struct elf_object *object, void *context);
    void *context;
};

static int take_step(struct dl_phdr_info *info, size_t size, void *context)
{
    (void)size;
    struct walk *const walk = context;
    if (walk->skipped > 0) {
        walk->skipped--;
    } else {
        const struct elf_object object = elf_read(info);
        walk->visit(&object, walk->context);
    }
    return 0;
}

/* Visits the objects in the order of their loading, but for the first few. */
static void each_object(size_t skipped, void (*visit)(const struct elf_object *, void *),
                        void *context)
{
    (void)dl_iterate_phdr(take_step, &(struct walk){skipped, visit, context});
}

static uintptr_t address_of(const struct elf_object *object, const char *name)
{
    const elf_symbol *const symbol = elf_next_definition(object, name, NULL);
    return symbol ? object->base + symbol->st_value : 0;
}

static bool has_prefix(const char *name, const char *const *prefixes)
{
    while (*prefixes && strncmp(name, *prefixes, strlen(*prefixes)) != 0)
        prefixes++;
    return *prefixes != NULL;
}

static bool is_wrapped(const struct codec *codec, const char *name)
{
    size_t i = 0;
    while (i < codec->count && strcmp(name, codec->names[i]) != 0)
        i++;
    return i < codec->count;
}

/* Whether the object's own calls of the codec go through the loader. */
static bool binds_to_itself(const struct elf_object *object, const struct codec *codec)
{
    for (size_t table = 0; table < COUNT_OF(object->relocations); table++) {
        const struct elf_relocations relocations = object->relocations[table];
        for (size_t i = 0; i < relocations.count; i++) {
            const elf_symbol *const symbol =
                &object->symbols[ELF64_R_SYM(relocations.entries[i].r_info)];
            if (symbol->st_shndx != SHN_UNDEF && is_wrapped(codec, object->names + symbol->st_name))
                return true;
        }
    }
    return false;
}

/* Whether every call that touches a context will come through a wrapper. */
static bool can_be_watched(const struct elf_object *object, const struct codec *codec)
{
    const struct stateful *const stateful = codec->stateful;
    if (!has_prefix(object->soname, stateful->sonames) && !binds_to_itself(object, codec))
        return false;
    for (size_t i = elf_symbol_count(object); i-- > 0;) {
        const char *const name = object->names + object->symbols[i].st_name;
        if (object->symbols[i].st_shndx != SHN_UNDEF && has_prefix(name, stateful->touching) &&
            !has_prefix(name, stateful->harmless) && !is_wrapped(codec, name))
            return false;
    }
    return true;
}

/* Each name must stand for one plain function, of the object's own. */
static bool is_new_copy(const struct elf_object *object, const struct codec *codec)
{
    for (size_t i = 0; i < codec->count; i++) {
        const elf_symbol *const first = elf_next_definition(object, codec->names[i], NULL);
        if (!first && i < codec->required)
            return false;
        for (const elf_symbol *symbol = first; symbol;
             symbol = elf_next_definition(object, codec->names[i], symbol)) {
            if (ELF64_ST_TYPE(symbol->st_info) != STT_FUNC || symbol->st_value != first->st_value ||
                !elf_holds(object, (const void *)(object->base + symbol->st_value)))
                return false;
        }
    }
    return !codec->stateful || can_be_watched(object, codec);
}

struct census {
    const struct codec *codec;
    bool is_loaded[MOST_COPIES];
};

static void note_if_copy(const struct elf_object *object, void *context)
{
    struct census *const census = context;
    const uintptr_t address = address_of(object, census->codec->names[0]);
    for (size_t number = 0; number < MOST_COPIES; number++)
        census->is_loaded[number] |= address == (uintptr_t)census->codec->wrappers[number][0];
}

/* One that has never been used, or whose copy has been unloaded; or MOST_COPIES. */
static size_t free_number(const struct codec *codec)
{
    struct census census = {.codec = codec};
    if (codec->copies[0].serial != 0)
        each_object(0, note_if_copy, &census);
    size_t number = 0;
    while (number < MOST_COPIES && census.is_loaded[number])
        number++;
    return number;
}

struct rebinding {
    const struct elf_object *definer;
    const struct codec *codec;
    size_t number;
    uintptr_t lowest, highest; /* Of the real functions. */
    bool has_failed;
};

static bool redirect_symbols(const struct rebinding *rebinding)
{
    const struct elf_object *const object = rebinding->definer;
    const struct codec *const codec = rebinding->codec;
    for (size_t i = 0; i < codec->count; i++) {
        for (elf_symbol *symbol = NULL;
             (symbol = elf_next_definition(object, codec->names[i], symbol));) {
            if (!elf_redirect(object, symbol, (uintptr_t)codec->wrappers[rebinding->number][i]))
                return false;
        }
    }
    return true;
}

static void rebind_word(const struct elf_object *object, const Elf64_Rela *relocation,
                        struct rebinding *rebinding)
{
    const struct codec *const codec = rebinding->codec;
    const elf_symbol *const symbol = &object->symbols[ELF64_R_SYM(relocation->r_info)];
    const uintptr_t place = object->base + relocation->r_offset;
    uintptr_t value;
    memcpy(&value, (const void *)place, sizeof value);
    if (value - rebinding->lowest > rebinding->highest - rebinding->lowest)
        return;
    for (size_t i = 0; i < codec->count; i++) {
        /* A linker may have folded two functions into one, so the name counts too. */
        if (value == (uintptr_t)codec->copies[rebinding->number].real[i] &&
            strcmp(object->names + symbol->st_name, codec->names[i]) == 0)
            rebinding->has_failed |= place % sizeof value != 0 ||
                                     !elf_rewrite(object, (uintptr_t *)place,
                                                  (uintptr_t)codec->wrappers[rebinding->number][i]);
    }
}

static void rebind_object(const struct elf_object *object, void *rebinding)
{
    for (size_t table = 0; table < COUNT_OF(object->relocations); table++) {
        const struct elf_relocations relocations = object->relocations[table];
        for (size_t i = 0; i < relocations.count; i++) {
            if (ELF64_R_SYM(relocations.entries[i].r_info) != STN_UNDEF)
                rebind_word(object, &relocations.entries[i], rebinding);
        }
    }
}

/* The first `old_objects` were loaded before the copy, and so are not bound to it. */
static void bind_copy(const struct elf_object *object, const struct codec *codec, size_t number,
                      size_t old_objects)
{
    struct copy *const copy = &codec->copies[number];
    struct rebinding rebinding = {object, codec, number, .lowest = UINTPTR_MAX};
    atomic_store(&copy->is_bound, false);
    copy->serial = ++last_serial;
    for (size_t i = 0; i < codec->count; i++) {
        const uintptr_t address = address_of(object, codec->names[i]);
        copy->real[i] = (any_function *)address;
        rebinding.lowest = address ? min_u64(rebinding.lowest, address) : rebinding.lowest;
        rebinding.highest = max_u64(rebinding.highest, address);
    }
    if (!redirect_symbols(&rebinding))
        return;
    each_object(old_objects, rebind_object, &rebinding);
    atomic_store(&copy->is_bound, !rebinding.has_failed);
}

static void bind_if_copy(const struct elf_object *object, void *old_objects)
{
    for (size_t i = 0; i < COUNT_OF(codecs); i++) {
        if (has_run_out[i] || !is_new_copy(object, codecs[i]))
            continue;
        const size_t number = free_number(codecs[i]);
        has_run_out[i] = number == MOST_COPIES;
        if (!has_run_out[i])
            bind_copy(object, codecs[i], number, *(const size_t *)old_objects);
    }
}

static int count_object(struct dl_phdr_info *info, size_t size, void *count)
{
    (void)info;
    (void)size;
    ++*(size_t *)count;
    return 0;
}

static int read_loads(struct dl_phdr_info *info, size_t size, void *loads)
{
    (void)size;
    *(unsigned long long *)loads = info->dlpi_adds == loads_seen ? 0 : info->dlpi_adds;
    return 1;
}

/*
 * ThreadSanitizer would see the cache's copies and not its atomics, and report races. Linked in by
 * gcc, it exports only the functions that it intercepts.
 */
static bool has_thread_sanitizer(const struct dl_phdr_info *program)
{
#ifdef UNDER_THREAD_SANITIZER
    (void)program;
    return false;
#else
    extern void __tsan_init(void) __attribute__((weak)), __asan_init(void) __attribute__((weak));
    const struct elf_object object = elf_read(program);
    return __tsan_init || (!__asan_init && elf_next_definition(&object, "memcpy", NULL) &&
                           elf_next_definition(&object, "pthread_create", NULL));
#endif
}

/* If still more has been loaded, that dlopen is under way, and will come here itself. */
static int bind_new_objects(struct dl_phdr_info *info, size_t size, void *loads)
{
    (void)size;
    if (info->dlpi_adds == *(const unsigned long long *)loads && !has_thread_sanitizer(info)) {
        size_t count = 0;
        (void)dl_iterate_phdr(count_object, &count);
        size_t old_objects = saturating_sub(count, info->dlpi_adds - loads_seen);
        loads_seen = info->dlpi_adds;
        each_object(old_objects, bind_if_copy, &old_objects);
    }
    return 1;
}

/*
 * gprof's hook. Every object that is linked with glibc's start files calls it, if it exists, once
 * the loader has relocated all that it is loading and before the object's constructors run.
 * Wrapping dlopen instead would come after those, and would change whose RUNPATH it searches.
 */
PURGEABLE_API void __gmon_start__(void);

void __gmon_start__(void)
{
    const int saved = errno;
    unsigned long long loads = 0;
    (void)dl_iterate_phdr(read_loads, &loads);
    if (loads != 0) {
        /* At start-up the loader holds no lock. This waits for a dlopen on another thread. */
        (void)dladdr(NULL, &(Dl_info){0});
        (void)dl_iterate_phdr(bind_new_objects, &loads);
    }
    errno = saved;
}
