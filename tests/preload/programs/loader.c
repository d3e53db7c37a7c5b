/* A program that loads plug-ins, or libpurgeable, which the test puts in the directory. */
#include <dlfcn.h>
#include <sys/resource.h>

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

const char *whose_name(void);

const char *whose_name(void)
{
    return "the program's";
}

/* It is found by the program's RUNPATH, so dlopen must still see who called it. */
static void *open_plugin(int flags)
{
    void *const plugin = dlopen("bound.so", RTLD_NOW | flags);
    if (!plugin)
        fail_at(__FILE__, __LINE__, dlerror());
    void *(*const trade)(void *) = dlsym(plugin, "trade");
    free(trade(malloc(100)));
    free(trade(touched(4 * MIB)));
    start_reclaimer();
    ((void (*)(size_t))dlsym(plugin, "leave_guard_page"))(LARGE_HEAP);
    free(touched(LARGE_HEAP));
    return plugin;
}

SCENARIO(print_name_from_a_plugin)
{
    puts(((const char *(*)(void))dlsym(open_plugin(0), "ask_name"))());
}

SCENARIO(print_name_from_a_deeply_bound_plugin)
{
    puts(((const char *(*)(void))dlsym(open_plugin(RTLD_DEEPBIND), "ask_name"))());
}

SCENARIO(plugin_brings_the_cpp_runtime)
{
    REQUIRE(!dlopen("libstdc++.so.6", RTLD_LAZY | RTLD_NOLOAD));
    REQUIRE(((bool (*)(void))dlsym(open_plugin(0), "failed_new_throws"))());
}

SCENARIO(plugin_runs_out_of_memory)
{
    bool (*const exhaustion_throws)(size_t) = dlsym(open_plugin(0), "exhaustion_throws");
    for (size_t size = 8; size < 10000; size *= 5) {
        const pid_t child = fork();
        if (child == 0) {
            const rlim_t limit = status_field("VmSize") * KIB + 16 * MIB;
            _exit(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) || !exhaustion_throws(size));
        }
        REQUIRE(succeeds(child));
    }
}
