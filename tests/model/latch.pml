/*
 * A stripe's lock: src/os/latch.c. Three threads take it twice each. The other models rely on this
 * one, and have a flag for a latch.
 *
 * Broken variant:
 *   WOKEN_FORGETS_SLEEPERS  A thread that has slept takes the latch as if nobody else were asleep.
 */
#include "promises.pml"
PROMISE(latch_has_one_holder);

#define THREADS 3
#include "futex.pml"

#define LATCH_OPEN 0
#define LATCH_HELD 1
#define LATCH_HELD_WITH_SLEEPERS 2
byte latch;
byte holders;

#ifdef WOKEN_FORGETS_SLEEPERS
#define TAKEN_SLOWLY LATCH_HELD
#else
#define TAKEN_SLOWLY LATCH_HELD_WITH_SLEEPERS
#endif

/* Spinning is more tries at the first swap, so one stands for them all. */
inline latch_lock()
{
    if
    :: atomic { latch == LATCH_OPEN -> latch = LATCH_HELD }
    :: latch != LATCH_OPEN ->
        do /* latch_lock_slowly */
        :: atomic { latch == LATCH_OPEN -> latch = TAKEN_SLOWLY }
            break
        :: atomic { latch != LATCH_OPEN -> latch = LATCH_HELD_WITH_SLEEPERS }
            futex_wait(latch, LATCH_HELD_WITH_SLEEPERS)
        od
    fi
}

inline latch_unlock()
{
    if
    :: atomic { latch == LATCH_HELD -> latch = LATCH_OPEN }
    :: atomic { latch == LATCH_HELD_WITH_SLEEPERS -> latch = LATCH_OPEN }
        futex_wake_one()
    fi
}

proctype thread()
{
    byte turn;
    for (turn : 1 .. 2) {
        latch_lock();
        atomic { holders++; check(latch_has_one_holder, holders == 1) }
        holders--;
        latch_unlock()
    }
}

init
{
    atomic {
        choose_promises();
        run thread();
        run thread();
        run thread()
    }
}
