#include "tool/advice.h"

#include <unistd.h>

#include "os/numbers.h"
#include "tool/command.h"
#include "tool/selection.h"

#define NOT_STARTED "has not started its reclaimer"
#define LARGE_HEAP (32 * MIB)

static bool started_without_background(const struct target *target)
{
    char name[64];
    setting_variable(SETTING_BACKGROUND, name, sizeof name);
    char *const text = target_variable(target, name);
    struct value value;
    const bool is_off =
        text && setting_parse(SETTING_BACKGROUND, text, &value) && value.form == FORM_OFF;
    free(text);
    return is_off;
}

/* Only a thread could tell, and a program that sets its title hides its variables. */
static struct advice for_no_thread(const struct answer *answer)
{
    const struct target *const target = &answer->target;
    if (started_without_background(target))
        return (struct advice){
            "background_off", NOT_STARTED,
            "It runs with background=off, so its own threads reclaim as they allocate. To reach "
            "it, restart it without that setting."};
    if (answer->library_use == LIBRARY_WITH_DECOMPRESSION)
        return (struct advice){
            "unused", NOT_STARTED,
            "A thread starts once it has decompressed 1 MiB a second time, unless background is "
            "off. To change its settings before that, restart it with PURGEABLE_ variables."};
    if (answer->library_use != LIBRARY_WITH_SHIM)
        return (struct advice){
            "unused", NOT_STARTED,
            "A thread starts at its first use of purgeable memory, unless background is off. If it "
            "was forked, it keeps what it inherited until then. To change its settings before "
            "that, restart it with PURGEABLE_ variables."};
    const bool is_forked = target_is_forked(target);
    if ((is_forked ? target_unshared(target) : target->anonymous_rss) > LARGE_HEAP)
        return (struct advice){
            "unknown", NOT_STARTED,
            "It has much memory. If it was forked, or is Python 3.12 or later and has forked, a "
            "thread starts when it allocates more. Otherwise background is off, or less than 32 "
            "MiB "
            "is live and from malloc, or the thread could not start. Restart it with "
            "PURGEABLE_LOG=info to see the last, and with PURGEABLE_STATS=on to see its heap at "
            "exit."};
    if (is_forked)
        return (struct advice){
            "forked", NOT_STARTED,
            "It was forked, and has little memory of its own. A thread starts when its heap grows, "
            "unless background is off. At the defaults it keeps no more freed memory than glibc "
            "would. It has its parent's settings: to change them, restart the service with "
            "PURGEABLE_ variables."};
    return (struct advice){
        "small_heap", NOT_STARTED,
        "Its heap is small. A thread starts at 32 MiB, or at half of PURGEABLE_RSS_THRESHOLD, "
        "unless background is off. At the defaults it keeps no more freed memory than glibc would. "
        "To change its settings, restart it with PURGEABLE_ variables."};
}

static struct advice for_denial(const struct target *target)
{
    if (geteuid() == 0)
        return (struct advice){
            "denied", "does not take you for root: permission denied",
            "If it is in another user namespace, run this command there, with nsenter."};
    if (target_is_callers(target))
        return (struct advice){
            "root_only", "is yours, but only root may see or steer it: permission denied",
            "It has changed its user, is set-uid or is not dumpable, so the kernel too keeps it "
            "from you. Use sudo."};
    return (struct advice){"denied", "is not yours to see or steer: permission denied", NULL};
}

static const char *explain_refusal(enum verdict verdict)
{
    switch (verdict) {
    case VERDICT_NO_MEMORY:
        return "has no memory for a reply";
    case VERDICT_BAD_NAME:
        return "has no such setting";
    case VERDICT_BAD_VALUE:
        return "does not accept that value";
    case VERDICT_FIXED:
        return "does not let that setting be changed from outside";
    default:
        return "did not understand the request";
    }
}

struct advice advice_for(const struct answer *answer)
{
    static const struct advice fixed[] = {
        [OUTCOME_ANSWERED] = {NULL, "answered", NULL},
        [OUTCOME_GONE] = {"gone", "does not exist", NULL},
        [OUTCOME_NO_LIBRARY] = {"no_library", "does not use libpurgeable", NULL},
        [OUTCOME_CLOSED] = {"closed",
                            "is not listening: control is off, or it may not open a socket", NULL},
        [OUTCOME_ELSEWHERE] =
            {"elsewhere", "is in another network namespace: run this command there, or as root",
             NULL},
        [OUTCOME_STOPPED] = {"stopped", "is stopped", NULL},
        [OUTCOME_BUSY] = {"busy", "has too many clients", NULL},
        [OUTCOME_SILENT] = {"silent", "did not answer in time", NULL},
        [OUTCOME_GARBLED] = {"garbled", "sent a reply that is cut short or malformed", NULL},
    };
    switch (answer->outcome) {
    case OUTCOME_NOT_STARTED:
        return for_no_thread(answer);
    case OUTCOME_DENIED:
        return for_denial(&answer->target);
    case OUTCOME_REFUSED:
        return (struct advice){"refused", explain_refusal(answer->reply.verdict), NULL};
    default:
        return fixed[answer->outcome];
    }
}

bool advice_check(const struct answer *answer)
{
    if (answer->outcome == OUTCOME_ANSWERED)
        return true;
    const struct advice advice = advice_for(answer);
    complain("process %d %s", (int)answer->target.pid, advice.state);
    if (advice.remedy)
        complain("%s", advice.remedy);
    return false;
}

void advice_suggest_tree(const struct answer *answer)
{
    pid_t pid = answer->target.pid;
    const struct members members =
        selection_members(&(struct selection){.pids = &pid, .count = 1, .with_descendants = true});
    size_t watched = 0;
    for (size_t i = 1; i < members.count; i++) {
        struct target target;
        watched += target_read(members.all[i].pid, &target) && target.has_watcher;
    }
    free(members.all);
    if (watched > 0)
        complain("%zu of its descendants %s a reclaimer: add " TREE_FLAG " to reach %s.", watched,
                 watched == 1 ? "has" : "have", watched == 1 ? "it" : "them");
}
