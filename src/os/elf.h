/* The dynamic symbols and relocations of an object that the loader has mapped. */
#ifndef OS_ELF_H
#define OS_ELF_H

#include <link.h>
#include <stdbool.h>
#include <stdint.h>

typedef Elf64_Sym elf_symbol;

struct elf_relocations {
    const Elf64_Rela *entries;
    size_t count;
};

struct elf_object {
    uintptr_t base;
    const Elf64_Phdr *segments;
    size_t segment_count;
    const char *soname; /* "" if it has none. */
    elf_symbol *symbols;
    const char *names;
    const uint32_t *gnu_hash, *sysv_hash;
    struct elf_relocations relocations[2]; /* Of data and of calls, without the relative ones. */
};

struct elf_object elf_read(const struct dl_phdr_info *info);

bool elf_holds(const struct elf_object *object, const void *address);

/* The object's next definition of that name, `after` another or else the first; or NULL. */
elf_symbol *elf_next_definition(const struct elf_object *object, const char *name,
                                const elf_symbol *after);

size_t elf_symbol_count(const struct elf_object *object);

/* Writes an aligned word of the object, read-only or not. A sandbox may refuse that. */
bool elf_rewrite(const struct elf_object *object, uintptr_t *word, uintptr_t value);

/* Makes every later look-up that finds this definition lead to `address`. */
static inline bool elf_redirect(const struct elf_object *object, elf_symbol *symbol,
                                uintptr_t address)
{
    return elf_rewrite(object, &symbol->st_value, address - object->base);
}

#endif
