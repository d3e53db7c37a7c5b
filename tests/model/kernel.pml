/*
 * The kernel's pages, which can be offered, dropped and taken back. Every access is sequentially
 * consistent, so the models say nothing about memory orders.
 *
 * A model first defines PAGES, any_page_is_lazy, and page_is_going, which checks that a page may
 * be lost.
 */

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
