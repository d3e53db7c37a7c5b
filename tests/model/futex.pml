/* A futex. A model first defines THREADS. */

byte each; /* A counter for use within one step. */

/* Process 0 is init. A thread that nobody wakes shows as an invalid end state. */
bool asleep[THREADS + 1];

/* An early return is a choice made on entry. One that stayed open would hide a lost wake-up. */
inline futex_wait(futex, expected)
{
    atomic {
        if
        :: futex == (expected) -> asleep[_pid] = true
        :: true
        fi
    }
    !asleep[_pid]
}

/* Each model has one futex. */
inline futex_wake_all()
{
    atomic {
        for (each : 0 .. THREADS) {
            asleep[each] = false
        }
        each = 0
    }
}

/* Wakes any one of the sleepers. It is for a model of three threads. */
inline futex_wake_one()
{
    atomic {
        if
        :: asleep[1] -> asleep[1] = false
        :: asleep[2] -> asleep[2] = false
        :: asleep[3] -> asleep[3] = false
        :: else
        fi
    }
}
