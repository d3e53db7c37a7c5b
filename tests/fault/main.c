/*
 * Fails the 1st, 2nd, ... call of each kind under each scene, once and for good, until a run meets
 * no failure. Every run has a new process, so that the library's first use is covered too.
 */
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fault/faults.h"
#include "fault/scenes.h"
#include "support/support.h"

#define NOTHING_FAILED 10

static const char *const fault_names[FAULT_KINDS] = {"allocation", "mmap", "madvise", "open",
                                                     "pthread_create"};

static long settle(void)
{
    (void)purgeable_reclaim(SIZE_MAX);
    REQUIRE(statistic("regions") + statistic("locked_bytes") + statistic("unlocked_bytes") +
                statistic("offered_bytes") ==
            0);
    return live_allocations();
}

/* Afterwards the library must work as ever, and hold no more than it would have with no failure. */
static int play_with_fault(const struct scene *scene, enum fault kind, long nth, bool lasting,
                           long usual)
{
    const int free_descriptor = dup(STDERR_FILENO);
    close(free_descriptor);
    fault_arm(kind, nth, lasting);
    scene->play();
    const bool failed = fault_disarm();
    (void)settle();
    scene->play();
    REQUIRE(settle() <= usual && dup(STDERR_FILENO) == free_descriptor);
    return failed ? 0 : NOTHING_FAILED;
}

static pid_t start_child(void)
{
    fflush(stdout);
    const pid_t child = fork();
    REQUIRE(child >= 0);
    if (child == 0)
        alarm(60);
    return child;
}

static int exit_code_of(pid_t child)
{
    int status;
    REQUIRE(waitpid(child, &status, 0) == child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

/* What the library keeps for good, such as a thread's pins. */
static long usual_allocations(const struct scene *scene)
{
    const pid_t child = start_child();
    if (child == 0) {
        scene->play();
        exit((int)min_u64((uint64_t)settle(), 255));
    }
    const int count = exit_code_of(child);
    REQUIRE(count >= 0 && count < 255);
    return count;
}

int main(void)
{
    configure("log", "off");
    configure("background", "off");
    configure("offer_after", "off");
    int passed = 0, failed = 0;
    long injected[FAULT_KINDS] = {0};
    for (const struct scene *scene = scenes; scene->name; scene++) {
        const long usual = usual_allocations(scene);
        for (unsigned variant = 0; variant < 2 * FAULT_KINDS; variant++) {
            const enum fault kind = variant / 2;
            const bool lasting = variant % 2;
            for (long nth = 1, code = 0; code == 0; nth++) {
                const pid_t child = start_child();
                if (child == 0)
                    exit(play_with_fault(scene, kind, nth, lasting, usual));
                code = exit_code_of(child);
                injected[kind] += code == 0;
                passed += code == 0;
                if (code != 0 && code != NOTHING_FAILED) {
                    printf("FAIL  %s, when %s number %ld fails%s\n", scene->name, fault_names[kind],
                           nth, lasting ? " for good" : "");
                    failed++;
                }
            }
        }
    }
    for (size_t kind = 0; kind < FAULT_KINDS; kind++) {
        printf("%s: %ld runs\n", fault_names[kind], injected[kind]);
        failed += injected[kind] == 0;
    }
    printf("%d passed, %d failed\n", passed, failed);
    return failed > 0;
}
