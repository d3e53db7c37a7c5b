/* purgeable doctor: what a program that was started here would find. It changes nothing. */
#include <errno.h>
#include <string.h>
#include <sys/utsname.h>

#include "os/file.h"
#include "os/numbers.h"
#include "os/pages.h"
#include "os/pressure.h"
#include "reclaim/policy.h"
#include "tool/command.h"
#include "tool/locate.h"
#include "tool/text.h"

static void start_row(const char *topic, bool good, const char *finding)
{
    printf("%-17s%s", topic, text_style(good ? STYLE_GOOD : STYLE_NEAR));
    text_print(stdout, finding, QUOTING_MESSAGE);
    fputs(text_style(STYLE_NORMAL), stdout);
}

static void print_row(const char *topic, bool good, const char *finding, const char *meaning)
{
    start_row(topic, good, finding);
    printf("%s%s\n", *meaning ? ": " : "", meaning);
}

static void examine_installation(void)
{
    struct utsname system;
    if (uname(&system) == 0)
        printf("%-17s%s %s, pages of %s\n", "Kernel", system.sysname, system.release,
               text_size(page_size()).text);
    char *const shim = locate_library(SHIM_NAME);
    print_row("Shim", shim, shim ? shim : "not found", shim ? "" : "purgeable run will fail");
    free(shim);
}

static void examine_offers(void)
{
    const bool offers = pages_can_offer();
    print_row("MADV_FREE", offers, offers ? "yes" : "no",
              offers ? "the kernel can drop idle unlocked memory by itself"
                     : "only the library's own reclaimer can drop memory");
}

static void print_pool(const char *topic, uint64_t limit, uint64_t available)
{
    printf("%-17s%s", topic, text_size(limit).text);
    if (available != UNLIMITED)
        printf(", with %s available", text_size(available).text);
    putchar('\n');
}

static void examine_cgroup(const struct cgroup *cgroup, const struct cgroup_memory *memory)
{
    if (memory->version == CGROUP_NONE) {
        print_row("cgroup", false, "none found", "only the machine's memory is followed");
        return;
    }
    start_row("cgroup", true, memory->version == CGROUP_V2 ? "v2" : "v1");
    fputs(", at ", stdout);
    text_print(stdout, cgroup->directory, QUOTING_MESSAGE);
    putchar('\n');
    print_pool("cgroup limit", memory->lowest_limit, memory->tightest.available);
}

static void examine_pressure(const struct cgroup *cgroup)
{
    const char *const given = getenv("MEMORY_PRESSURE_WATCH");
    if (given && *given)
        print_row("Pressure events", strcmp(given, "/dev/null") != 0, given,
                  "MEMORY_PRESSURE_WATCH takes the place of PSI");

    static const char machine[] = "/proc/pressure/memory";
    char text[256];
    if (!file_read(machine, text, sizeof text)) {
        print_row("PSI", false, "no", "pressure is found by polling alone");
        return;
    }
    char *const own = format_new("%s/memory.pressure", cgroup->directory);
    struct pollfd trigger = {.fd = -1};
    if (cgroup->version == CGROUP_V2 && cgroup->directory[0] != '\0')
        trigger = pressure_open_trigger(own);
    if (trigger.fd < 0)
        trigger = pressure_open_trigger(machine);
    if (trigger.fd >= 0)
        print_row("PSI", true, "yes", "a stall wakes the reclaimer");
    else
        print_row("PSI", false, "yes, but a trigger cannot be set", strerror(errno));
    pressure_close(&trigger);
    free(own);
}

/* The file lists every mode, with brackets around the one in force. */
static void examine_huge_pages(void)
{
    char text[128];
    char *rest = text;
    if (file_read("/sys/kernel/mm/transparent_hugepage/enabled", text, sizeof text))
        (void)strsep(&rest, "[");
    else
        rest = NULL;
    const char *const mode = rest ? strsep(&rest, "]") : "not available";
    print_row("THP", true, mode,
              strcmp(mode, "always") == 0    ? "only the heap's long blocks get huge pages"
              : strcmp(mode, "madvise") == 0 ? "the heap uses huge pages if heap_huge_pages is on"
                                             : "heap_huge_pages has no effect");
}

static void examine_swap(struct cgroup *cgroup)
{
    uint64_t total, unused;
    if (!cgroup_read_text(cgroup, "/proc/meminfo") ||
        !text_field(cgroup->text, "SwapTotal", &total) ||
        !text_field(cgroup->text, "SwapFree", &unused))
        print_row("Swap", false, "unknown", "");
    else if (total == 0)
        print_row("Swap", true, "none", "what is not purgeable stays in memory");
    else
        print_pool("Swap", saturating_mul(total, KIB), saturating_mul(unused, KIB));
}

/* This process's settings are the defaults, since the command does not read its environment. */
static void examine_auto(const struct system_memory *system)
{
    static const char *const reasons[] = {
        [ORIGIN_NONE] = "no limit can be read, so set rss_threshold",
        [ORIGIN_SETTING] = "",
        [ORIGIN_LIMIT] = "a fixed share of the memory limit",
        [ORIGIN_CGROUP] = "follows the room left in the cgroup",
        [ORIGIN_MACHINE] = "follows the room left on the machine",
    };
    const struct preferences preferences = preferences_from_settings();
    const struct bounds bounds = policy_bounds(&preferences, &(struct readings){.system = *system});
    print_row("auto threshold", bounds.origin != ORIGIN_NONE,
              text_size(policy_threshold(&bounds)).text, reasons[bounds.origin]);
}

int command_doctor(char **arguments)
{
    if (*arguments)
        fail_usage("unexpected argument: \"%s\"", *arguments);
    static struct cgroup cgroup = {.root = ""};
    const struct system_memory system = system_read(&cgroup);
    examine_installation();
    examine_offers();
    print_pool("Memory", system.machine.limit, system.machine.available);
    examine_cgroup(&cgroup, &system.cgroup);
    examine_pressure(&cgroup);
    examine_huge_pages();
    examine_swap(&cgroup);
    examine_auto(&system);
    return EXIT_SUCCESS;
}
