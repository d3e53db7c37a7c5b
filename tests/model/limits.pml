/*
 * An exact limit: src/cache/stripes/quota.c, make_room and set_limit.
 *
 * There are two stripes and a count limit. Two writers put new keys and remove old ones, two calls
 * each, while a third thread lowers the limit. Entries are only counted. The limit holds at every
 * step, and so whenever a call returns. A lower one holds from when set_limit returns.
 *
 * An inline is named after the function that it follows, and comments name the other steps.
 *
 * Left out: the cost limit, which has the same leases, and all that writers.pml has.
 *
 * Broken variants:
 *   EXTEND_BY_STORE        A lease is granted by a store, and not by a swap.
 *   LEASE_OUTLIVES_PAUSE   A put that has paused does not look at its lease again.
 *   LOWER_WITHOUT_RECALL   A new limit does not wait for writers that have read the old one.
 *   RECALL_WITHOUT_LOCK    Leases are taken back without their stripes' locks.
 *   RECALL_WITHOUT_PAUSE   A writer keeps its stripe while it recalls the other's lease.
 */
#include "promises.pml"
PROMISE(limit_is_kept);
PROMISE(no_room_is_lost);

#define CALLS 2
#define FIRST_LIMIT 3
#define LOWER_LIMIT 1
/* It is smaller than the real one, so that a small limit leaves room to spare in a lease. */
#define LEASE_SHARE 2

byte limit = FIRST_LIMIT;
short granted;
bool is_tight;
short leases[2];
byte lengths[2];

/* This is for the checks alone. */
byte promised = FIRST_LIMIT;
#define check_the_limit() check(limit_is_kept, lengths[0] + lengths[1] <= promised)

#define on_lock() skip
#define on_unlock() skip
#include "stripes.pml"

#define REGISTERS WRITER; short seen_limit, seen; bool is_none
#define spare ((seen_limit - seen - 1) / LEASE_SHARE)

/* It asks for room for one entry. */
inline quota_extend()
{
    seen_limit = limit;
    seen = granted;
    do
    :: atomic { seen >= seen_limit -> seen = 0; seen_limit = 0; break }
#ifndef EXTEND_BY_STORE
    :: atomic { seen < seen_limit && granted != seen -> seen = granted }
#endif
    :: atomic {
#ifdef EXTEND_BY_STORE
            seen < seen_limit ->
#else
            seen < seen_limit && granted == seen ->
#endif
            granted = seen + 1 + spare;
            seen = spare;
            seen_limit = 0
        }
        atomic {
            is_tight = is_tight && seen == 0;
            leases[own] = leases[own] + 1 + seen;
            seen = 0;
            break
        }
    od
}

inline quota_give_back(stripe)
{
    granted = granted - leases[stripe];
    leases[stripe] = 0
}

inline leave()
{
    if
    :: is_tight -> atomic { quota_give_back(own); unlock() }
    :: else -> unlock()
    fi
}

inline writer_end()
{
    leave();
    atomic { own = NO_STRIPE; has_paused = false }
}

inline recall_from(stripe)
{
#if defined(RECALL_WITHOUT_LOCK)
    atomic { quota_give_back(stripe) }
#elif defined(RECALL_WITHOUT_PAUSE)
    atomic { !latches[stripe] || own == stripe -> quota_give_back(stripe) }
#else
    atomic { !latches[stripe] -> quota_give_back(stripe) }
#endif
}

inline stripes_recall()
{
    is_tight = true;
    recall_from(0);
    recall_from(1)
}

inline writer_recall()
{
#ifdef RECALL_WITHOUT_PAUSE
    stripes_recall()
#else
    unlock();
    stripes_recall();
    lock()
#endif
}

/* The room goes to the writer's own stripe, wherever the entry was. */
inline writer_depart(stripe)
{
    lengths[stripe]--;
    leases[own]++
}

/* Sets `is_none` for OUTCOME_NONE. */
inline evict_for_limit()
{
    if
    :: atomic { lengths[own] > 0 -> writer_depart(own) } /* evict_bury */
    :: lengths[own] == 0 -> /* balance_refill */
        writer_join();
        if
        :: atomic { lengths[other] == 0 -> writer_part(); is_none = true }
        :: atomic { /* steal */
                lengths[other] > 0 ->
                lengths[other]--;
                lengths[own]++;
                writer_part()
            }
        :: lengths[other] > 0 -> /* Its segments are in use: writer_switch */
            leave();
            atomic { own = other; lock() }
        fi
    fi
}

inline make_room()
{
    do
    :: leases[own] > 0 -> break /* quota_cover */
    :: else ->
        quota_extend();
        if
        :: leases[own] > 0 -> break
        :: else
        fi;
        if
        :: is_tight -> evict_for_limit()
        :: else -> is_none = true
        fi;
        if
        :: atomic { is_none -> is_none = false }
            writer_recall()
        :: else
        fi
    od
}

/* With try_commit, for a new key. A put that replaces an entry takes that one's room. */
inline put_commit()
{
    do
    :: has_paused = false;
        make_room();
        if
        :: has_paused
        :: !has_paused -> /* writer_tail makes a segment. */
            unlock();
            lock();
#ifdef LEASE_OUTLIVES_PAUSE
            break
#endif
        :: !has_paused -> break
        fi
    od;
    atomic { leases[own]--; lengths[own]++; check_the_limit() } /* publish, writer_book_in */
}

inline remove_key()
{
    if
    :: atomic { lengths[own] > 0 -> writer_depart(own) }
    :: writer_join();
        atomic {
            if
            :: lengths[other] > 0 -> writer_depart(other)
            :: else
            fi
        }
    fi
}

proctype writer()
{
    REGISTERS;
    byte calls;
    do
    :: calls == CALLS -> break
    :: atomic { calls < CALLS -> calls++; writer_begin() }
        if
        :: put_commit()
        :: remove_key()
        fi;
        writer_end()
    od
}

inline upkeep_limits()
{
    do
    :: granted <= limit -> break /* quota_is_exceeded */
    :: else ->
        evict_for_limit();
        if
        :: atomic { is_none -> is_none = false }
            writer_recall()
        :: else
        fi;
        atomic { quota_give_back(own); has_paused = false }
    od
}

proctype set_limit()
{
    REGISTERS;
    limit = LOWER_LIMIT;
#ifndef LOWER_WITHOUT_RECALL
    stripes_recall();
#endif
    writer_begin();
    upkeep_limits();
    writer_end();
    atomic { promised = LOWER_LIMIT; check_the_limit() }
}

init
{
    atomic {
        choose_promises();
        run writer();
        run writer();
        run set_limit()
    }
    atomic {
        _nr_pr == 1 ->
        check(no_room_is_lost, granted == lengths[0] + lengths[1] + leases[0] + leases[1])
    }
}
