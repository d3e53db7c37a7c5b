#include "preload/symbols.h"

#include <dlfcn.h>

static const char *const names[SYMBOL_COUNT] = {
    [PUBLIC_MALLOC] = "malloc",
    [PUBLIC_FREE] = "free",
    [PUBLIC_REALLOC] = "realloc",
    [PUBLIC_ALIGNED_ALLOC] = "aligned_alloc",
    [PUBLIC_NEW] = NAME_NEW,
    [PUBLIC_NEW_ARRAY] = NAME_NEW_ARRAY,
    [PUBLIC_NEW_ALIGNED] = (NAME_NEW ALIGNED),
    [PUBLIC_NEW_ARRAY_ALIGNED] = (NAME_NEW_ARRAY ALIGNED),
    [PUBLIC_DELETE] = NAME_DELETE,
    [PUBLIC_DELETE_ARRAY] = NAME_DELETE_ARRAY,
    [PUBLIC_DELETE_ALIGNED] = (NAME_DELETE ALIGNED),
    [PUBLIC_DELETE_ARRAY_ALIGNED] = (NAME_DELETE_ARRAY ALIGNED),
    [NEXT_MMAP] = "mmap",
    [NEXT_MADVISE] = "madvise",
    [NEXT_MPROTECT] = "mprotect",
    [NEXT_PKEY_MPROTECT] = "pkey_mprotect",
    [NEXT_MLOCK] = "mlock",
    [NEXT_MLOCK2] = "mlock2",
    [NEXT_MLOCKALL] = "mlockall",
    [NEXT_REGISTER_ATFORK] = "__register_atfork",
    [NEXT_DLOPEN] = "dlopen",
    [NEXT_DLMOPEN] = "dlmopen",
    [NEXT_UNSHARE] = "unshare",
    [NEXT_SETNS] = "setns",
    [NEXT_CAPSET] = "capset",
    [NEXT_SETUID] = "setuid",
    [NEXT_SETGID] = "setgid",
    [NEXT_SETEUID] = "seteuid",
    [NEXT_SETEGID] = "setegid",
    [NEXT_SETREUID] = "setreuid",
    [NEXT_SETREGID] = "setregid",
    [NEXT_SETRESUID] = "setresuid",
    [NEXT_SETRESGID] = "setresgid",
    [NEXT_SETGROUPS] = "setgroups",
    [NEXT_INITGROUPS] = "initgroups",
};

void *_Atomic symbol_addresses[SYMBOL_COUNT];

const char *symbol_name(enum symbol symbol)
{
    return names[symbol];
}

void *symbol_resolve(enum symbol symbol)
{
    void *address = dlsym(symbol < FIRST_NEXT ? RTLD_DEFAULT : RTLD_NEXT, names[symbol]);
    /* If libc was linked before the shim, the program's calls never come here. Some still may. */
    if (!address)
        address = dlsym(RTLD_DEFAULT, names[symbol]);
    atomic_store(&symbol_addresses[symbol], address);
    return address;
}

void symbols_resolve(enum symbol first)
{
    for (enum symbol symbol = first; symbol < SYMBOL_COUNT; symbol++)
        (void)symbol_address(symbol);
}
