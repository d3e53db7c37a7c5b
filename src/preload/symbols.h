/*
 * Functions that the shim reaches by name.
 *
 * Some are its own, which a program may have replaced. A plain call is not enough for those: clang
 * inlines it, and -Bsymbolic-functions binds it. The others are what it interposes, in the next
 * library that has them.
 */
#ifndef PRELOAD_SYMBOLS_H
#define PRELOAD_SYMBOLS_H

#include <stdatomic.h>

#include "keeper/backend.h"

_Static_assert(sizeof(size_t) == sizeof(unsigned long), "the mangled names spell size_t as m");

#define NAME_NEW "_Znwm"
#define NAME_NEW_ARRAY "_Znam"
#define NAME_DELETE "_ZdlPv"
#define NAME_DELETE_ARRAY "_ZdaPv"
#define ALIGNED "St11align_val_t"

/* Exports `target`, which this file defines, under a second name. */
#define ALIAS(name, target) __asm__(".globl " #name "\n.set " #name ", " #target)

enum symbol {
    PUBLIC_MALLOC,
    PUBLIC_FREE,
    PUBLIC_REALLOC,
    PUBLIC_ALIGNED_ALLOC,
    PUBLIC_NEW,
    PUBLIC_NEW_ARRAY,
    PUBLIC_NEW_ALIGNED,
    PUBLIC_NEW_ARRAY_ALIGNED,
    PUBLIC_DELETE,
    PUBLIC_DELETE_ARRAY,
    PUBLIC_DELETE_ALIGNED,
    PUBLIC_DELETE_ARRAY_ALIGNED,

    FIRST_NEXT,
    NEXT_MMAP = FIRST_NEXT,
    NEXT_MADVISE,
    NEXT_MPROTECT,
    NEXT_PKEY_MPROTECT,
    NEXT_MLOCK,
    NEXT_MLOCK2,
    NEXT_MLOCKALL,
    NEXT_REGISTER_ATFORK,
    NEXT_DLOPEN,
    NEXT_DLMOPEN,

    FIRST_OF_PRIVILEGES,
    NEXT_UNSHARE = FIRST_OF_PRIVILEGES,
    NEXT_SETNS,
    NEXT_CAPSET,
    NEXT_SETUID,
    NEXT_SETGID,
    NEXT_SETEUID,
    NEXT_SETEGID,
    NEXT_SETREUID,
    NEXT_SETREGID,
    NEXT_SETRESUID,
    NEXT_SETRESGID,
    NEXT_SETGROUPS,
    NEXT_INITGROUPS,
    SYMBOL_COUNT
};

extern HIDDEN void *_Atomic symbol_addresses[SYMBOL_COUNT];

/* Looks up those from `first` on, in a constructor. Later, dlsym could wait for a thread that is in
 * dlopen, lose the program's dlerror, or be inside a signal handler. */
void symbols_resolve(enum symbol first);

const char *symbol_name(enum symbol symbol);

void *symbol_resolve(enum symbol symbol);

/* NULL before the constructor has run. Relaxed: any thread that finds it finds the same. */
static inline void *symbol_if_known(enum symbol symbol)
{
    return atomic_load_explicit(&symbol_addresses[symbol], memory_order_relaxed);
}

static inline void *symbol_address(enum symbol symbol)
{
    void *const address = symbol_if_known(symbol);
    return __builtin_expect(address != NULL, 1) ? address : symbol_resolve(symbol);
}

/* The symbol, as a pointer to a function of the same type as `like`. */
#define CALL(like, symbol) ((__typeof__(like) *)symbol_address(symbol))

#endif
