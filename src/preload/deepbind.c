/*
 * A library that is opened with RTLD_DEEPBIND looks in its own dependencies first, and so finds
 * glibc's malloc and free, which abort on our blocks. Before such a dlopen, the entries for the
 * shim's functions in this process's copy of libc's symbol table are pointed at the shim. The
 * library's other bindings stay as it asked.
 */
#include <dlfcn.h>
#include <errno.h>
#include <gnu/lib-names.h>
#include <link.h>
#include <pthread.h>
#include <stdbool.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "os/numbers.h"
#include "preload/new.h"
#include "preload/symbols.h"

static const char *const allocation_functions[] = {
    "malloc",        "free",           "calloc",          "realloc",
    "reallocarray",  "memalign",       "posix_memalign",  "aligned_alloc",
    "valloc",        "pvalloc",        "cfree",           "free_sized",
    "mallinfo",      "mallinfo2",      "mallopt",         "free_aligned_sized",
    "malloc_trim",   "malloc_stats",   "malloc_info",     "malloc_usable_size",
    "__libc_malloc", "__libc_free",    "__libc_calloc",   "__libc_realloc",
    "__libc_valloc", "__libc_pvalloc", "__libc_memalign", "__libc_reallocarray",
};

struct library {
    uintptr_t base;
    ElfW(Sym) * symbols;
    const char *names;
    const uint32_t *hash_table; /* GNU's. */
    int protection;             /* Of the segment that holds the symbols. */
};

struct libraries {
    struct library libc, shim;
};

static bool segment_holds(const struct dl_phdr_info *info, const ElfW(Phdr) * segment,
                          const void *address)
{
    return segment->p_type == PT_LOAD &&
           (uintptr_t)address - (info->dlpi_addr + segment->p_vaddr) < segment->p_memsz;
}

static const ElfW(Phdr) * segment_of(const struct dl_phdr_info *info, const void *address)
{
    for (size_t i = 0; i < info->dlpi_phnum; i++) {
        if (segment_holds(info, &info->dlpi_phdr[i], address))
            return &info->dlpi_phdr[i];
    }
    return NULL;
}

static void read_dynamic_section(struct library *library, const ElfW(Dyn) * entry)
{
    for (; entry->d_tag != DT_NULL; entry++) {
        /* On most processors the loader has made these addresses absolute. */
        const uintptr_t value = entry->d_un.d_ptr;
        void *const address = (void *)(value < library->base ? library->base + value : value);
        if (entry->d_tag == DT_SYMTAB)
            library->symbols = address;
        else if (entry->d_tag == DT_STRTAB)
            library->names = address;
        else if (entry->d_tag == DT_GNU_HASH)
            library->hash_table = address;
    }
}

static int note_library(struct dl_phdr_info *info, size_t size, void *context)
{
    (void)size;
    struct libraries *const libraries = context;
    const char *const slash = strrchr(info->dlpi_name, '/');
    struct library *library = &libraries->shim;
    if (slash && strcmp(slash + 1, LIBC_SO) == 0)
        library = &libraries->libc;
    else if (!segment_of(info, allocation_functions))
        return 0;

    library->base = info->dlpi_addr;
    for (size_t i = 0; i < info->dlpi_phnum; i++) {
        if (info->dlpi_phdr[i].p_type == PT_DYNAMIC)
            read_dynamic_section(library, (void *)(info->dlpi_addr + info->dlpi_phdr[i].p_vaddr));
    }
    const ElfW(Phdr) *const segment = segment_of(info, library->symbols);
    if (segment)
        library->protection = PROT_READ | (segment->p_flags & PF_W ? PROT_WRITE : 0) |
                              (segment->p_flags & PF_X ? PROT_EXEC : 0);
    return 0;
}

/* The next symbol of that name that the library defines, `after` another or else the first. */
static ElfW(Sym) *
    next_definition(const struct library *library, const char *name, const ElfW(Sym) * after)
{
    uint32_t hash = 5381;
    for (const char *letter = name; *letter; letter++)
        hash = hash * 33 + (unsigned char)*letter;
    const uint32_t bucket_count = library->hash_table[0], first_hashed = library->hash_table[1];
    const uint32_t *const buckets =
        library->hash_table + 4 + library->hash_table[2] * (sizeof(ElfW(Addr)) / sizeof(uint32_t));
    const uint32_t *const chains = buckets + bucket_count;
    for (uint32_t index = buckets[hash % bucket_count]; index >= first_hashed; index++) {
        ElfW(Sym) *const symbol = &library->symbols[index];
        if ((!after || symbol > after) && symbol->st_shndx != SHN_UNDEF &&
            strcmp(library->names + symbol->st_name, name) == 0)
            return symbol;
        if (chains[index - first_hashed] & 1)
            break;
    }
    return NULL;
}

static bool rewrite(const struct library *libc, ElfW(Sym) * symbol, uintptr_t address)
{
    const size_t page = (size_t)getpagesize();
    void *const start = (void *)((uintptr_t)&symbol->st_value & ~(page - 1));
    if (mprotect(start, page, libc->protection | PROT_WRITE) != 0)
        return false;
    symbol->st_value = address - libc->base;
    (void)mprotect(start, page, libc->protection);
    return true;
}

/* With `only` set, it leaves alone a definition that is not at that address. */
static bool redirect_name(const struct libraries *libraries, const char *name, const void *only)
{
    const struct library *const libc = &libraries->libc, *const shim = &libraries->shim;
    const ElfW(Sym) *const ours = next_definition(shim, name, NULL);
    for (ElfW(Sym) *theirs = NULL; ours && (theirs = next_definition(libc, name, theirs));) {
        if ((!only || libc->base + theirs->st_value == (uintptr_t)only) &&
            !rewrite(libc, theirs, shim->base + ours->st_value))
            return false;
    }
    return true;
}

static bool redirected;

static void redirect(void)
{
    struct libraries libraries = {0};
    (void)dl_iterate_phdr(note_library, &libraries);
    redirected =
        libraries.libc.hash_table && libraries.libc.protection && libraries.shim.hash_table;
    for (size_t i = 0; redirected && i < COUNT_OF(allocation_functions); i++)
        redirected = redirect_name(&libraries, allocation_functions[i], NULL);
    /* Another library between the shim and libc might find its next one to be the shim, for good.
     */
    for (enum symbol symbol = FIRST_NEXT; redirected && symbol < SYMBOL_COUNT; symbol++)
        (void)redirect_name(&libraries, symbol_name(symbol), symbol_address(symbol));
    if (redirected)
        (void)redirect_name(&libraries, "mmap64", symbol_address(NEXT_MMAP));
}

#if defined(__x86_64__) || defined(__aarch64__)

/* Returns the function to go on to. A sandbox may forbid the rewriting; the flag then has to go. */
HIDDEN void *before_opening(int *flags, bool in_namespace);

__attribute__((used)) void *before_opening(int *flags, bool in_namespace)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    const int saved = errno;
    if ((*flags & RTLD_DEEPBIND) && pthread_once(&once, redirect) == 0 && !redirected)
        *flags &= ~RTLD_DEEPBIND;
    operators_expect_runtime();
    void *const next = symbol_address(in_namespace ? NEXT_DLMOPEN : NEXT_DLOPEN);
    errno = saved;
    return next;
}

/*
 * dlopen finds its caller's RUNPATH, $ORIGIN and namespace by its return address. So it has to be
 * jumped to, which no C compiler promises. The three arguments are saved, and `flags` is the offset
 * of that one.
 */
#if defined(__x86_64__)
#define TRAMPOLINE_BODY(flags, in_namespace)                                                       \
    "endbr64\n"                                                                                    \
    "subq $24, %rsp\n .cfi_adjust_cfa_offset 24\n"                                                 \
    "movq %rdi, 0(%rsp)\n movq %rsi, 8(%rsp)\n movq %rdx, 16(%rsp)\n"                              \
    "leaq " #flags "(%rsp), %rdi\n movl $" #in_namespace ", %esi\n"                                \
    "call before_opening\n"                                                                        \
    "movq 0(%rsp), %rdi\n movq 8(%rsp), %rsi\n movq 16(%rsp), %rdx\n"                              \
    "addq $24, %rsp\n .cfi_adjust_cfa_offset -24\n"                                                \
    "jmp *%rax\n"
#else
#define TRAMPOLINE_BODY(flags, in_namespace)                                                       \
    "hint 34\n" /* bti c */                                                                        \
    "stp x0, x1, [sp, -32]!\n .cfi_adjust_cfa_offset 32\n"                                         \
    "stp x2, x30, [sp, 16]\n .cfi_rel_offset 30, 24\n"                                             \
    "add x0, sp, " #flags "\n mov w1, " #in_namespace "\n"                                         \
    "bl before_opening\n mov x16, x0\n"                                                            \
    "ldp x2, x30, [sp, 16]\n .cfi_restore 30\n"                                                    \
    "ldp x0, x1, [sp], 32\n .cfi_adjust_cfa_offset -32\n"                                          \
    "br x16\n"
#endif

#define TRAMPOLINE(name, flags, in_namespace)                                                      \
    __asm__(".pushsection .text\n .p2align 4\n .globl " #name "\n .type " #name                    \
            ", %function\n" #name ":\n .cfi_startproc\n" TRAMPOLINE_BODY(                          \
                flags, in_namespace) ".cfi_endproc\n .size " #name ", . - " #name                  \
                                     "\n .popsection")

TRAMPOLINE(dlopen, 8, 0);
TRAMPOLINE(dlmopen, 16, 1);

#else

/* With no way to pass dlopen on, every process pays the few pages that this copies. */
__attribute__((constructor)) static void redirect_at_once(void)
{
    const int saved = errno;
    redirect();
    errno = saved;
}

#endif
