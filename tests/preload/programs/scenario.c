#include "scenario.h"

#include <dlfcn.h>
#include <glob.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include <sys/resource.h>
#include <sys/wait.h>

static struct {
    const char *name;
    void (*run)(void);
} scenarios[256];
static size_t scenario_count;

void scenario_add(const char *name, void (*run)(void))
{
    REQUIRE(scenario_count < COUNT_OF(scenarios));
    scenarios[scenario_count].name = name;
    scenarios[scenario_count++].run = run;
}

void skip(const char *reason)
{
    fprintf(stderr, "%s\n", reason);
    _exit(77);
}

static const char *file_of(const char *symbol)
{
    Dl_info info;
    return dladdr(dlsym(RTLD_DEFAULT, symbol), &info) ? info.dli_fname : "";
}

bool comes_from(const char *symbol, const char *name)
{
    return strstr(file_of(symbol), name) != NULL;
}

char *touched(size_t size)
{
    char *const block = malloc(size);
    REQUIRE(block);
    return memset(block, 1, size);
}

void *chain_of(size_t bytes, size_t block_size)
{
    void *chain = NULL;
    for (size_t held = 0; held < bytes; held += block_size) {
        void **const block = (void **)touched(block_size);
        *block = chain;
        chain = block;
    }
    return chain;
}

void free_chain(void *chain)
{
    while (chain) {
        void *const next = *(void **)chain;
        free(chain);
        chain = next;
    }
}

void spike_in(size_t bytes, size_t block_size)
{
    free_chain(chain_of(bytes, block_size));
}

void spike(size_t bytes)
{
    spike_in(bytes, 256 * KIB);
}

uint64_t page_faults(void)
{
    struct rusage usage;
    REQUIRE(getrusage(RUSAGE_SELF, &usage) == 0);
    return (uint64_t)usage.ru_minflt;
}

size_t heap_page_size(void)
{
    int (*const control)(const char *, void *, size_t *, void *, size_t) =
        dlsym(RTLD_DEFAULT, "mallctl");
    size_t page;
    REQUIRE(control && control("arenas.page", &page, &(size_t){sizeof page}, NULL, 0) == 0);
    return page;
}

#define ALLOW(name)                                                                                \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##name, 0, 1),                                         \
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)

void confine(void)
{
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        ALLOW(mmap),
        ALLOW(munmap),
        ALLOW(madvise),
        ALLOW(clock_gettime),
        ALLOW(exit_group),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
    };
    const struct sock_fprog program = {COUNT_OF(rules), rules};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) != 0)
        skip("seccomp filters are not allowed");
}

void refuse_huge_pages(void)
{
    REQUIRE(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0);
}

void enlarge_heap(void)
{
    free(malloc(LARGE_HEAP));
}

pid_t library_thread(void)
{
    glob_t names;
    pid_t found = 0;
    REQUIRE(glob("/proc/self/task/*/comm", 0, NULL, &names) == 0);
    for (size_t i = 0; i < names.gl_pathc && !found; i++) {
        char name[32] = "";
        FILE *const file = fopen(names.gl_pathv[i], "re");
        if (!file)
            continue;
        if (fgets(name, sizeof name, file) && strcmp(name, "purgeable\n") == 0)
            found = (pid_t)strtol(names.gl_pathv[i] + strlen("/proc/self/task/"), NULL, 10);
        fclose(file);
    }
    globfree(&names);
    return found;
}

/* The watcher has settled once it has opened its pipe, whose second end is descriptor 5. */
static bool is_watching(void)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/self/task/%d/fd/5", library_thread());
    return access(path, F_OK) == 0;
}

void start_reclaimer(void)
{
    enlarge_heap();
    REQUIRE(EVENTUALLY(is_watching()));
}

static void *spike_forever(void *unused)
{
    for (;;)
        spike(12 * MIB);
    return unused;
}

void keep_reclaiming(void)
{
    start_reclaimer();
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, spike_forever, NULL) == 0);
}

uint64_t thread_count(void)
{
    return status_field("Threads");
}

uint64_t lazy_free_bytes(void)
{
    FILE *const file = fopen("/proc/self/smaps_rollup", "re");
    REQUIRE(file);
    uint64_t bytes = 0;
    for (char line[128]; fgets(line, sizeof line, file);) {
        if (strncmp(line, "LazyFree:", 9) == 0)
            bytes = strtoull(line + 9, NULL, 10) * KIB;
    }
    fclose(file);
    return bytes;
}

bool succeeds(pid_t child)
{
    int status;
    return child > 0 && waitpid(child, &status, 0) == child && status == 0;
}

void need_user_namespaces(void)
{
    const pid_t child = fork();
    if (child == 0)
        _exit(unshare(CLONE_NEWUSER) != 0);
    if (!succeeds(child))
        skip("user namespaces are not allowed");
}

int main(int argc, char **argv)
{
    for (size_t i = 0; argc == 2 && i < scenario_count; i++) {
        if (strcmp(argv[1], scenarios[i].name) == 0) {
            dprintf(STDOUT_FILENO, "%s\n", file_of("mallinfo2"));
            scenarios[i].run();
            return 0;
        }
    }
    fprintf(stderr, "no such scenario\n");
    return 2;
}
