// A plug-in in C++, for a program in C that may open it with RTLD_DEEPBIND.
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <new>
#include <sys/mman.h>

extern "C" {

// The program has one too.
const char *whose_name()
{
    return "the plug-in's";
}

const char *ask_name()
{
    const char *(*volatile ask)() = whose_name;
    return ask();
}

// Frees a block of the program's and one of libc's, and returns one for the program to free.
void *trade(void *block)
{
    free(block);
    free(strdup("from inside libc"));
    return realloc(calloc(1, 10), 5000);
}

// As under glibc, the guard page ends with the block.
void leave_guard_page(size_t size)
{
    void *const block = valloc(size);
    if (mprotect(memset(block, 1, size), 1, PROT_NONE) != 0)
        abort();
    free(block);
}

bool exhaustion_throws(size_t size)
{
    static void *volatile kept;
    try {
        for (;;)
            kept = operator new(size);
    } catch (const std::bad_alloc &) {
        return kept != nullptr;
    }
}

bool failed_new_throws()
{
    static volatile size_t huge = SIZE_MAX / 4;
    std::set_new_handler([] { throw std::bad_alloc(); });
    const bool quiet = !operator new(huge, std::nothrow);
    std::set_new_handler(nullptr);
    try {
        operator delete(operator new(huge));
    } catch (const std::bad_alloc &) {
        return quiet;
    }
    return false;
}
}
