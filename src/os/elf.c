#include "os/elf.h"

#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

/* The loader has made these addresses absolute, unless the section is read-only. */
static void *address_in(const struct elf_object *object, uintptr_t value)
{
    return (void *)(!value || elf_holds(object, (void *)value) ? value : object->base + value);
}

static void read_dynamic_section(struct elf_object *object, const Elf64_Dyn *entry)
{
    uintptr_t values[DT_JMPREL + 1] = {0}, relative = 0;
    for (; entry->d_tag != DT_NULL; entry++) {
        if ((uint64_t)entry->d_tag <= DT_JMPREL)
            values[entry->d_tag] = entry->d_un.d_val;
        else if (entry->d_tag == DT_GNU_HASH)
            object->gnu_hash = address_in(object, entry->d_un.d_ptr);
        else if (entry->d_tag == DT_RELACOUNT)
            relative = entry->d_un.d_val;
    }
    object->symbols = address_in(object, values[DT_SYMTAB]);
    object->names = address_in(object, values[DT_STRTAB]);
    object->sysv_hash = address_in(object, values[DT_HASH]);
    if (object->names && values[DT_SONAME])
        object->soname = object->names + values[DT_SONAME];
    const Elf64_Rela *const data = address_in(object, values[DT_RELA]);
    const size_t count = values[DT_RELASZ] / sizeof *data;
    if (data && relative < count)
        object->relocations[0] = (struct elf_relocations){data + relative, count - relative};
    if (values[DT_PLTREL] == DT_RELA)
        object->relocations[1] = (struct elf_relocations){address_in(object, values[DT_JMPREL]),
                                                          values[DT_PLTRELSZ] / sizeof *data};
}

struct elf_object elf_read(const struct dl_phdr_info *info)
{
    struct elf_object object = {.base = info->dlpi_addr,
                                .segments = info->dlpi_phdr,
                                .segment_count = info->dlpi_phnum,
                                .soname = ""};
    for (size_t i = 0; i < object.segment_count; i++) {
        if (object.segments[i].p_type == PT_DYNAMIC)
            read_dynamic_section(&object, (const void *)(object.base + object.segments[i].p_vaddr));
    }
    return object;
}

static const Elf64_Phdr *segment_of(const struct elf_object *object, Elf64_Word type,
                                    uintptr_t address)
{
    for (size_t i = 0; i < object->segment_count; i++) {
        const Elf64_Phdr *const segment = &object->segments[i];
        if (segment->p_type == type &&
            address - (object->base + segment->p_vaddr) < segment->p_memsz)
            return segment;
    }
    return NULL;
}

bool elf_holds(const struct elf_object *object, const void *address)
{
    return segment_of(object, PT_LOAD, (uintptr_t)address) != NULL;
}

struct gnu_table {
    uint32_t bucket_count, first_hashed;
    const uint32_t *buckets, *chains;
};

static struct gnu_table gnu_table_of(const struct elf_object *object)
{
    const uint32_t *const words = object->gnu_hash;
    const uint32_t *const buckets = words + 4 + words[2] * (sizeof(Elf64_Addr) / sizeof *words);
    return (struct gnu_table){words[0], words[1], buckets, buckets + words[0]};
}

/* The symbols from `*first` up to the result include all of this name. */
static uint32_t candidates(const struct elf_object *object, const char *name, uint32_t *first)
{
    *first = 0;
    if (!object->gnu_hash)
        return object->sysv_hash ? object->sysv_hash[1] : 0;
    uint32_t hash = 5381;
    for (const char *letter = name; *letter; letter++)
        hash = hash * 33 + (unsigned char)*letter;
    const struct gnu_table table = gnu_table_of(object);
    uint32_t last = *first = table.bucket_count ? table.buckets[hash % table.bucket_count] : 0;
    if (last == 0)
        return 0;
    while (!(table.chains[last - table.first_hashed] & 1))
        last++;
    return last + 1;
}

elf_symbol *elf_next_definition(const struct elf_object *object, const char *name,
                                const elf_symbol *after)
{
    uint32_t index;
    for (const uint32_t end = candidates(object, name, &index); index < end; index++) {
        elf_symbol *const symbol = &object->symbols[index];
        if ((!after || symbol > after) && symbol->st_shndx != SHN_UNDEF &&
            strcmp(object->names + symbol->st_name, name) == 0)
            return symbol;
    }
    return NULL;
}

size_t elf_symbol_count(const struct elf_object *object)
{
    if (!object->gnu_hash)
        return object->sysv_hash ? object->sysv_hash[1] : 0;
    const struct gnu_table table = gnu_table_of(object);
    uint32_t last = 0;
    for (uint32_t i = 0; i < table.bucket_count; i++)
        last = table.buckets[i] > last ? table.buckets[i] : last;
    if (last == 0)
        return table.first_hashed;
    while (!(table.chains[last - table.first_hashed] & 1))
        last++;
    return last + 1;
}

bool elf_rewrite(const struct elf_object *object, uintptr_t *word, uintptr_t value)
{
    const Elf64_Phdr *const segment = segment_of(object, PT_LOAD, (uintptr_t)word);
    if (!segment)
        return false;
    const size_t page = (size_t)getpagesize();
    const uintptr_t start = (uintptr_t)word & ~(page - 1);
    /* The loader protects the pages whose last byte is in that range. */
    const bool writable =
        (segment->p_flags & PF_W) && !segment_of(object, PT_GNU_RELRO, start + page - 1);
    const int protection = PROT_READ | (segment->p_flags & PF_X ? PROT_EXEC : 0);
    if (!writable && mprotect((void *)start, page, protection | PROT_WRITE) != 0)
        return false;
    *word = value;
    if (!writable)
        (void)mprotect((void *)start, page, protection);
    return true;
}
