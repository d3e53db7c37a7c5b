/*
 * A writer's locks on two stripes: src/cache/stripes/writer.c. A model first defines on_lock and
 * on_unlock, which run as a writer takes its own stripe and lets go of it.
 */
#define STRIPES 2
#define NO_STRIPE STRIPES
bool latches[STRIPES];

/* `has_paused` stands for a change in `pauses`. */
#define WRITER byte own = NO_STRIPE; bool has_other, has_paused
#define other (1 - own)

inline lock()
{
    atomic { !latches[own] -> latches[own] = true; on_lock() }
}

/* stripes_lock_any may give either stripe, and may wait for it. */
inline writer_begin()
{
    atomic {
        if
        :: own = 0
        :: own = 1
        fi;
        has_paused = false;
        lock()
    }
}

inline writer_part()
{
    latches[other] = latches[other] && !has_other;
    has_other = false
}

/* It leaves `own` as it is, for the lock that ends the pause. */
inline unlock()
{
    atomic {
        writer_part();
        on_unlock();
        latches[own] = false;
        has_paused = true
    }
}

#ifdef JOIN_IN_ANY_ORDER
#define is_in_order true
#else
#define is_in_order (other > own)
#endif

inline writer_join()
{
    if
    :: atomic { !latches[other] -> latches[other] = true; has_other = true } /* writer_try_join */
    :: latches[other] && is_in_order ->
        atomic { !latches[other] -> latches[other] = true; has_other = true }
    :: atomic { latches[other] && !is_in_order -> unlock() }
        atomic { !latches[other] -> latches[other] = true; has_other = true }
        lock()
    fi
}
