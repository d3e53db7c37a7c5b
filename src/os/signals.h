/* Which signals can be made to wait. */
#ifndef OS_SIGNALS_H
#define OS_SIGNALS_H

#include <signal.h>

#include "os/numbers.h"

/* All but the faults, which kill the process if they are blocked. */
static inline void signals_fill_deferrable(sigset_t *set)
{
    static const int faults[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGSYS};
    sigfillset(set);
    for (size_t i = 0; i < COUNT_OF(faults); i++)
        sigdelset(set, faults[i]);
}

/*
 * Takes out the signals with which collectors stop every thread. One that has been stopped may hold
 * a lock that the caller needs.
 */
static inline void signals_remove_stoppers(sigset_t *set)
{
    static const int stoppers[] = {SIGUSR1, SIGUSR2, SIGPWR, SIGXCPU, SIGURG};
    for (size_t i = 0; i < COUNT_OF(stoppers); i++)
        sigdelset(set, stoppers[i]);
    for (int number = SIGRTMIN; number <= SIGRTMAX; number++)
        sigdelset(set, number);
}

#endif
