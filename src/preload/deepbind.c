/*
 * A library that is opened with RTLD_DEEPBIND looks in its own dependencies first, and so finds
 * glibc's malloc and free, which abort on our blocks. Before such a dlopen, the entries for the
 * shim's functions in this process's copy of libc's symbol table are pointed at the shim. The
 * library's other bindings stay as it asked.
 */
#include <dlfcn.h>
#include <errno.h>
#include <gnu/lib-names.h>
#include <pthread.h>
#include <stdbool.h>
#include <string.h>

#include "os/elf.h"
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

struct libraries {
    struct elf_object libc, shim;
};

static int note_library(struct dl_phdr_info *info, size_t size, void *context)
{
    (void)size;
    struct libraries *const libraries = context;
    const struct elf_object object = elf_read(info);
    if (strcmp(object.soname, LIBC_SO) == 0)
        libraries->libc = object;
    else if (elf_holds(&object, allocation_functions))
        libraries->shim = object;
    return 0;
}

/* With `only` set, it leaves alone a definition that is not at that address. */
static bool redirect_name(const struct libraries *libraries, const char *name, const void *only)
{
    const struct elf_object *const libc = &libraries->libc, *const shim = &libraries->shim;
    const elf_symbol *const ours = elf_next_definition(shim, name, NULL);
    for (elf_symbol *theirs = NULL; ours && (theirs = elf_next_definition(libc, name, theirs));) {
        if ((!only || libc->base + theirs->st_value == (uintptr_t)only) &&
            !elf_redirect(libc, theirs, shim->base + ours->st_value))
            return false;
    }
    return true;
}

static bool redirected;

static void redirect(void)
{
    struct libraries libraries = {0};
    (void)dl_iterate_phdr(note_library, &libraries);
    redirected = libraries.libc.symbols && libraries.shim.symbols;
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
