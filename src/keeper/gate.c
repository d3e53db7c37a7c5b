#include "keeper/gate.h"

#include <stdbool.h>

#include "os/clock.h"

/*
 * Before glibc 2.36, fork holds glibc's lock throughout. The gate is then not needed, and a thread
 * that is inside may be waiting for the fork. So a fork waits only this long.
 */
#define PATIENCE SECOND

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static THREAD_LOCAL volatile unsigned depth; /* A signal handler may fork. */
static THREAD_LOCAL bool holding;

void gate_enter(void)
{
    if (depth++ == 0)
        holding = pthread_mutex_lock(&lock) == 0;
}

void gate_leave(void)
{
    if (depth == 1 && holding)
        pthread_mutex_unlock(&lock);
    depth--;
}

static void before_fork(void)
{
    if (depth++ > 0)
        return;
    holding = pthread_mutex_trylock(&lock) == 0;
    if (!holding) {
        const struct timespec deadline = clock_timespec(clock_now() + PATIENCE);
        holding = pthread_mutex_clocklock(&lock, CLOCK_MONOTONIC, &deadline) == 0;
    }
}

static void after_fork_in_child(void)
{
    lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    holding = false;
    depth--;
}

void gate_fork(enum fork_phase phase)
{
    (phase == FORK_PREPARE  ? before_fork
     : phase == FORK_PARENT ? gate_leave
                            : after_fork_in_child)();
}
