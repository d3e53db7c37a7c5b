/*
 * The lock word of one region of two pages: src/region and src/heap/witness.c.
 *
 * Two users lock, unlock, discard and inspect it, while the reclaimer offers and discards it and
 * the kernel takes what is on offer. When the users are done it is destroyed, and its record and
 * its pages go to a new region, under a reclaimer that may still have the old word in hand.
 *
 * An inline is named after the function that it follows, and comments name the other steps.
 *
 * Left out: fork, the debugging guards, adopted buffers and system calls that fail.
 *
 * Broken variants:
 *   TAKE_BACK_BY_LOAD            The witness is read, so the page stays on offer.
 *   TAKE_BACK_BY_LOAD_AND_STORE  The witness is written back to a page that may have gone.
 *   CLAIM_BY_STORE               A claim does not check that the word is still what it was.
 *   WAIT_WITHOUT_FLAG            A waiter does not say that it is there.
 *   DESTROY_KEEPS_OFFER          Pages that are on offer go to their next owner.
 */
#include "promises.pml"
PROMISE(locked_content_is_kept);
PROMISE(lost_page_is_reported);
PROMISE(whole_content_is_found);
PROMISE(one_thread_rebuilds);
PROMISE(count_matches_holders);

#define USERS 2
#define THREADS (USERS + 1)
#define PAGES 2

/* record.h */
#define COUNT 3
#define STATE 28
#define WAITERS 32
#define FREE 0
#define INTACT 4
#define OFFERED 8
#define DISCARDED 12
#define BUSY 16
#define REBUILDING 20
#define state(w) ((w) & STATE)
#define is_droppable(w) ((w) == INTACT || state(w) == OFFERED)

#define CONTENT 1
#define content_is_whole (page_holds(0, CONTENT) && page_holds(1, CONTENT))
#define any_page_is_lazy (lazy[0] || lazy[1])

inline page_is_going(page)
{
    check(locked_content_is_kept, holders == 0)
}

byte word;
bool has_recipe;

/* These are for the checks alone. */
byte holders, rebuilders, users_done;

#include "futex.pml"
#include "kernel.pml"

/* Each thread's registers: the word as it saw it, and what its last step came to. */
#define REGISTERS byte seen, value; bool done, whole

inline compare_and_swap(desired)
{
    atomic {
        done = word == seen;
        word = (done -> (desired) : word)
    }
}

inline record_claim(claim)
{
#ifdef CLAIM_BY_STORE
    atomic { word = claim; done = true }
#else
    compare_and_swap(claim)
#endif
}

inline record_publish(next)
{
    if
    :: atomic { word & WAITERS -> word = next; whole = false }
        futex_wake_all()
    :: atomic { !(word & WAITERS) -> word = next; whole = false }
    fi
}

inline record_wait()
{
#ifdef WAIT_WITHOUT_FLAG
    futex_wait(word, seen)
#else
    compare_and_swap(seen | WAITERS);
    if
    :: done -> futex_wait(word, seen | WAITERS)
    :: else
    fi
#endif
}

inline region_settle(through_rebuild)
{
    do
    :: seen = word;
        if
        :: state(seen) == BUSY || (state(seen) == REBUILDING && through_rebuild) -> record_wait()
        :: else -> break
        fi
    od
}

/* The content functions leave the word that is to be published in `seen`. */
inline content_discard()
{
    page_drop(0);
    page_drop(1);
    seen = DISCARDED
}

inline content_offer()
{
    page_offer(0);
    page_offer(1);
    seen = OFFERED
}

inline lose_to_kernel()
{
    check(whole_content_is_found, !content_is_whole);
    content_discard()
}

inline content_take_back()
{
    whole = true;
    page_take_back(0, whole, value);
    page_take_back(1, whole, value);
    if
    :: whole -> seen = INTACT
    :: else -> lose_to_kernel()
    fi
}

inline content_inspect()
{
    /* witness_all_present */
    whole = first[0] != 0;
    whole = whole && first[1] != 0;
    if
    :: whole
    :: else -> lose_to_kernel()
    fi
}

/* The user's function may fail after it has written some of the content. */
inline run_rebuild()
{
    atomic {
        check(one_thread_rebuilds, rebuilders == 0 && holders == 0);
        rebuilders++;
        page_write(0, CONTENT)
    }
    if /* end_rebuild */
    :: atomic { page_write(1, CONTENT); rebuilders--; locked = true }
        record_publish(INTACT + 1)
    :: rebuilders--;
        content_discard();
        record_publish(DISCARDED)
    fi
}

/* The swap in region_lock is the first branch of lock_slowly, with no wait before it. */
inline region_lock()
{
    do /* lock_slowly */
    :: locked -> break
    :: else ->
        region_settle(true);
        if
        :: state(seen) == INTACT ->
            atomic { compare_and_swap(seen + 1); locked = done }
        :: state(seen) == OFFERED ->
            record_claim(BUSY);
            if
            :: done -> /* reopen */
                content_take_back();
                locked = seen == INTACT;
                record_publish(seen + locked)
            :: else
            fi
        :: state(seen) == DISCARDED && !has_recipe -> break /* report_loss */
        :: state(seen) == DISCARDED && has_recipe ->
            record_claim(REBUILDING);
            if
            :: done -> run_rebuild(); break
            :: else
            fi
        fi
    od
}

/* A last unlock may be plain or elaborate, since the settings can change at any moment. */
inline region_unlock()
{
    do /* unlock_slowly */
    :: atomic {
            seen = word;
            check(count_matches_holders, state(seen) == INTACT && (seen & COUNT) > holders)
        }
        if
        :: compare_and_swap(seen - 1) /* unlock_plainly */
        :: seen == INTACT + 1 ->
            record_claim(BUSY);
            if
            :: done -> /* finish_last_unlock, with offer_after=0 */
                content_offer();
                record_publish(seen)
            :: else
            fi
        fi;
        if
        :: done -> break
        :: else
        fi
    od
}

inline region_discard()
{
    do
    :: region_settle(false);
        if
        :: is_droppable(seen) ->
            record_claim(BUSY);
            if
            :: done -> content_discard(); record_publish(seen); break
            :: else
            fi
        :: else -> break
        fi
    od
}

inline region_is_discarded()
{
    do
    :: region_settle(false);
        if
        :: state(seen) == OFFERED ->
            record_claim(BUSY);
            if
            :: done -> content_inspect(); record_publish(seen); break
            :: else
            fi
        :: else -> break
        fi
    od
}

inline region_destroy()
{
    do
    :: region_settle(true);
        record_claim(BUSY);
        if
        :: done -> break
        :: else
        fi
    od;
    record_publish(FREE); /* dismantle */
#ifndef DESTROY_KEEPS_OFFER
    if /* span_content_for, span_free */
    :: state(seen) == OFFERED -> content_discard()
    :: else
    fi
#endif
}

inline forget_registers()
{
    seen = 0;
    done = false;
    whole = false
}

proctype user(byte calls)
{
    REGISTERS;
    bool locked;
    do
    :: calls > 0 ->
        if
        :: region_lock();
            if
            :: locked ->
                atomic {
                    check(lost_page_is_reported, content_is_whole);
                    holders++;
                    forget_registers()
                }
                atomic { holders--; locked = false }
                region_unlock()
            :: else
            fi
        :: region_discard()
        :: region_is_discarded()
        fi;
        atomic { calls--; forget_registers() }
    :: else -> break
    od;
    users_done++
}

/* source.c. It may find the record in any state, FREE too. */
proctype reclaimer()
{
    REGISTERS;
    seen = word;
    if
    :: is_droppable(seen) -> /* release, drop_run */
        record_claim(BUSY);
        if
        :: done -> content_discard(); record_publish(seen)
        :: else
        fi
    :: seen == INTACT -> /* offer */
        record_claim(BUSY);
        if
        :: done -> content_offer(); record_publish(seen)
        :: else
        fi
    :: state(seen) == BUSY -> region_settle(false) /* offer, when asked for everything */
    :: else
    fi;
    atomic { forget_registers() }
}

init
{
    REGISTERS;
    atomic {
        choose_promises();
        if
        :: has_recipe = true
        :: has_recipe = false
        fi;
        page_write(0, CONTENT);
        page_write(1, CONTENT);
        if
        :: word = INTACT
        :: content_offer(); word = seen; seen = 0
        fi;
        run user(2);
        run user(1);
        run reclaimer();
        run kernel()
    }
    users_done == USERS;
    region_destroy();

    /* bring_to_life. The new owner has not written the pages yet, and must not see them change. */
    atomic { word = INTACT + 1; holders++; forget_registers() }
    holders--;
    region_unlock()
}
