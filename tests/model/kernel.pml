/*
 * The kernel, as both models see it: a futex, and pages that can be offered, dropped and taken
 * back. Every access is sequentially consistent, so the models say nothing about memory orders.
 *
 * A model first defines THREADS, PAGES, any_page_is_lazy, and page_is_going, which checks that a
 * page may be lost.
 */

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

/* A page is the word that serves as its witness, and the rest. */
byte first[PAGES], rest[PAGES];
bool lazy[PAGES]; /* It is on offer, and has not been written since. */
bool witnessed[PAGES];

#define page_holds(page, value) (first[page] == (value) && rest[page] == (value))

inline page_write(page, value)
{
    first[page] = value;
    rest[page] = value;
    lazy[page] = false
}

/* pages_drop */
inline page_drop(page)
{
    atomic {
        page_is_going(page);
        page_write(page, 0)
    }
}

/* witness_offer: find_witness, and then finish_run. */
inline page_offer(page)
{
    atomic {
        witnessed[page] = first[page] != 0;
        lazy[page] = witnessed[page]
    }
}

/* witness_take_back, for one page. `value` is the caller's scratch. */
inline page_take_back(page, whole, value)
{
    if
    :: whole && witnessed[page] ->
        /* The first swap fails on a word that is not zero, and so need not dirty the page. */
        value = first[page];
        atomic {
#if defined(TAKE_BACK_BY_LOAD)
            whole = value != 0;
#elif defined(TAKE_BACK_BY_LOAD_AND_STORE)
            whole = value != 0;
            first[page] = value;
            lazy[page] = false;
#else
            whole = value != 0 && first[page] == value;
            lazy[page] = lazy[page] && !whole;
#endif
            value = 0
        }
    :: else
    fi
}

/* Takes any page that is on offer, at any moment. */
proctype kernel()
{
    byte page;
end:
    do
    :: atomic {
            any_page_is_lazy ->
            select (page : 0 .. PAGES - 1);
            do
            :: lazy[page] -> break
            :: else -> page = (page + 1) % PAGES
            od;
            page_drop(page);
            page = 0
        }
    od
}
