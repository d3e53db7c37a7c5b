/* A program that loads libpurgeable with dlopen. The test puts the library in the directory. */
#include <dlfcn.h>

#include "scenario.h"

SCENARIO(print_result_of_dlopen)
{
    void *const library = dlopen("./libpurgeable.so", RTLD_NOW);
    if (!library) {
        puts(dlerror());
        return;
    }
    void *(*const allocate)(size_t) = dlsym(library, "purgeable_malloc");
    void (*const release)(void *) = dlsym(library, "purgeable_free");
    void *const block = allocate(MIB);
    REQUIRE(block);
    release(memset(block, 1, MIB));
    REQUIRE(dlclose(library) == 0);
    puts("loaded");
}
