#include "os/schedule.h"

#include <errno.h>
#include <sched.h>
#include <sys/resource.h>
#include <unistd.h>

#include "os/seccomp.h"

static cpu_set_t first_processors; /* Empty if it could not be read. */

void schedule_remember(void)
{
    (void)sched_getaffinity(0, sizeof first_processors, &first_processors);
}

unsigned schedule_processors(void)
{
    return (unsigned)CPU_COUNT(&first_processors);
}

static int policy_of(pid_t thread)
{
    return sched_getscheduler(thread) & ~SCHED_RESET_ON_FORK;
}

/* A thread that differs from the main one shows that the program may make these calls. */
static void reset_processors(void)
{
    cpu_set_t own, mains;
    if (sched_getaffinity(0, sizeof own, &own) != 0 ||
        sched_getaffinity(getpid(), sizeof mains, &mains) != 0 ||
        CPU_COUNT(&own) >= CPU_COUNT(&first_processors))
        return;
    if (!CPU_EQUAL(&own, &mains) || !seccomp_is_filtering())
        (void)sched_setaffinity(0, sizeof first_processors, &first_processors);
}

static void reset_policy(void)
{
    const int own = policy_of(0), mains = policy_of(getpid());
    struct sched_param parameters = {0};
    if (own != mains && mains != SCHED_IDLE && sched_getparam(getpid(), &parameters) == 0)
        (void)sched_setscheduler(0, mains, &parameters);
    else if (own == SCHED_IDLE && !seccomp_is_filtering())
        (void)sched_setscheduler(0, SCHED_OTHER, &parameters);
}

static void reset_priority(void)
{
    errno = 0;
    const int own = getpriority(PRIO_PROCESS, 0), mains = getpriority(PRIO_PROCESS, (id_t)getpid());
    if (errno == 0 && own > mains)
        (void)setpriority(PRIO_PROCESS, 0, mains);
}

bool schedule_shed_inheritance(void)
{
    reset_processors();
    reset_policy();
    reset_priority();
    return !schedule_is_idle_alone();
}

bool schedule_is_idle_alone(void)
{
    return policy_of(0) == SCHED_IDLE && policy_of(getpid()) != SCHED_IDLE;
}
