/*
 * Readers against one stripe's storage: src/cache/epoch, src/cache/storage and writer_open.
 *
 * There is one key, a bucket of two slots, and two segments, whose numbers and memory are reused.
 * A segment has the key's entry on one page and its neighbours on the other. Readers get the key,
 * and another thread releases their refs. A writer puts, removes, evicts and closes. Collectors
 * and a sweeper run at any time. No statement waits for a pin.
 *
 * An inline is named after the function that it follows, and comments name the other steps. A step
 * that starts with `!latch` takes the stripe's lock and lets go of it.
 *
 * Left out: fork, clear, notices, builds, objects, and all that writers.pml has.
 *
 * All of it at once is too many states, so there are several searches:
 *   (none)          One reader, and a sweep that is under way for another stripe's loss.
 *   TWO_READERS     Two readers, against fewer changes.
 *   SURVIVORS       The first segment has live neighbours, and eviction leaves some in place.
 *   TWO_COLLECTORS  That segment, with two collections at once and no reader.
 *
 * Broken variants:
 *   TAKE_BACK_BY_LOAD        The witness is read, so the page stays on offer.
 *   OPEN_IGNORES_BUSY        A reader opens a segment that another thread is offering.
 *   OFFER_IGNORES_EPOCH      An offer does not mind readers that are LOOKING.
 *   OFFER_IGNORES_PINS       An offer does not spare the pages that are held.
 *   OFFER_IGNORES_CANCEL     A segment is offered though a reader has opened it again.
 *   SCAN_IGNORES_ITS_AGE     A scan is believed about what was retired after it began.
 *   COLLECT_IGNORES_EPOCH    A segment is freed with no regard for readers that are LOOKING.
 *   COLLECT_IGNORES_PINS     A segment is freed with no regard for readers that are HOLDING.
 *   COLLECT_IGNORES_BUSY     A segment is freed while it is being offered.
 *   DROP_IGNORES_PINS        The pages round survivors are dropped even if they are held.
 *   DROP_WITHOUT_EPOCH       They are dropped with no epoch after the eviction.
 *   DROP_WITHOUT_VISIT       Nothing keeps a segment while its pages are dropped.
 *   SWEEP_UNDER_WAY_COUNTS   A sweep that began before a loss is taken to have dealt with it.
 *   REUSE_RIGHT_AFTER_SWEEP  A lost segment's number is reused with no epoch after the sweep.
 */
#include "promises.pml"
PROMISE(held_content_is_kept);
PROMISE(only_entries_are_read);
PROMISE(get_is_not_stale);
PROMISE(miss_has_a_cause);
PROMISE(freed_memory_is_left_alone);

#if defined(DROP_IGNORES_PINS) || defined(DROP_WITHOUT_EPOCH)
#define SURVIVORS
#elif defined(DROP_WITHOUT_VISIT) || defined(COLLECT_IGNORES_BUSY)
#define TWO_COLLECTORS
#endif

#if defined(TWO_READERS)
#define WRITER_CALLS 2
#elif defined(TWO_COLLECTORS)
#define SURVIVORS
#define WRITER_CALLS 4
#else
#define WRITER_CALLS 3
#endif

#define READERS 2
#define SEGMENTS 2
#define SLOTS 2
#define PAGES (2 * SEGMENTS)

/* A place is a segment's number, from 1. An entry's value is the number of its put, from 1. */
#define entry_page(number) (2 * (number) - 2)
#define other_page(number) (2 * (number) - 1)
#define FOREIGN_BYTES 255
#define is_entry(page) \
    (first[page] != 0 && first[page] != FOREIGN_BYTES && page_holds(page, first[page]))
#define any_page_is_lazy (lazy[0] || lazy[1] || lazy[2] || lazy[3])

/* pins.h: a pin is 0, LOOKING with an epoch, or the place that it is HOLDING. */
#define LOOKING 128
byte pins[READERS];
byte domain_epoch;

/* segment.h: a page_set. */
#define ENTRY 1
#define OTHER 2
#define BOTH 3

/* A segment's state. */
#define UNUSED 0
#define NEW 1
#define QUEUED 2
#define RETIRED 3

/* Its access, which is also its line in the directory. An empty slot leads to line 0. */
#define LOST 0
#define OPEN 1
#define CLOSING 2
#define BUSY 3
#define OFFERED 4

typedef segment {
    byte state, access;
    byte live, wanted, resident; /* Sets of pages. */
    byte epoch, swept_after, visitors;
    bool in_limbo, has_witnesses
}
segment segments[SEGMENTS + 1];
byte tail;
bool latch;

byte slots[SLOTS];
byte sweeps, sweeps_wanted;

/* These are for the checks alone. */
byte puts;          /* The value of the latest put. */
byte oldest_valid;  /* No get that starts now may return a lower one. */
bool key_is_absent; /* It was removed, or its segment was found to be lost. */
bool may_miss[READERS];
byte ref_place[READERS], ref_value[READERS];

inline page_is_going(page)
{
    check(held_content_is_kept,
          entry_page(ref_place[0]) != page && entry_page(ref_place[1]) != page)
}

#include "kernel.pml"

#define REGISTERS byte slot, number, value; bool whole
#define it segments[number]
#define check_is_allocated() check(freed_memory_is_left_alone, it.state != UNUSED)

inline note_absence()
{
    key_is_absent = true;
    may_miss[0] = true;
    may_miss[1] = true
}

inline domain_end_epoch(ended)
{
    ended = domain_epoch;
    domain_epoch++
}

inline limbo_add(added)
{
    domain_end_epoch(segments[added].epoch);
    segments[added].in_limbo = true
}

inline limbo_leave()
{
    it.in_limbo = false;
    it.epoch = 0
}

/* With limbo_retire. */
inline queues_retire(retired)
{
    tail = (tail == retired -> 0 : tail);
    segments[retired].state = RETIRED;
    segments[retired].live = 0;
    segments[retired].wanted = 0;
    limbo_add(retired)
}

/* queues.c: review */
inline queues_review(reviewed)
{
    if
    :: reviewed && reviewed != tail && !segments[reviewed].live -> queues_retire(reviewed)
    :: else
    fi
}

inline queues_count_out(pages)
{
    it.live = it.live & ~pages;
    queues_review(number)
}

/* The index has one shard. */
inline lose()
{
    it.access = LOST;
#ifdef SWEEP_UNDER_WAY_COUNTS
    it.swept_after = sweeps + 1;
#else
    it.swept_after = sweeps + 2; /* index_want_sweep */
#endif
    sweeps_wanted = it.swept_after;
    if
    :: it.live & ENTRY -> note_absence()
    :: else
    fi;
    if
    :: it.state == QUEUED -> queues_retire(number)
    :: else
    fi
}

/* The segment is BUSY. */
inline take_back()
{
    page_take_back(entry_page(number), whole, value);
    page_take_back(other_page(number), whole, value);
    atomic {
        !latch ->
        check_is_allocated();
        if
        :: whole ->
            it.has_witnesses = false;
            witnessed[entry_page(number)] = false;
            witnessed[other_page(number)] = false;
            it.access = OPEN
        :: else -> lose()
        fi;
        whole = false
    }
}

#ifdef OPEN_IGNORES_BUSY
#define must_back_off false
#else
#define must_back_off (it.state == QUEUED && it.access == BUSY)
#endif

/* The caller has no pin and no lock, so the number may be another segment's by now. */
inline writer_open()
{
    if
    :: atomic {
            !latch && it.state == QUEUED && it.access == OFFERED ->
            it.access = BUSY;
            whole = true
        }
        take_back()
    :: atomic {
            !latch && !(it.state == QUEUED && it.access == OFFERED) && !must_back_off ->
            it.access = (it.state == QUEUED -> OPEN : it.access)
        }
    fi
}

inline pin_hold()
{
    pins[me] = number;
    check(get_is_not_stale, value >= floor);
    check(held_content_is_kept, page_holds(entry_page(number), value));
    ref_place[me] = number;
    ref_value[me] = value
}

/* With lookup_key. */
inline find()
{
    value = domain_epoch; /* pin_look: the epoch may have ended by the time that it is stored. */
    atomic { pins[me] = LOOKING | value; value = 0 }
    do
    :: atomic {
            slot == SLOTS ->
            pins[me] = 0; /* pin_free */
            check(miss_has_a_cause, may_miss[me]);
            floor = 0;
            break
        }
    :: atomic { slot < SLOTS -> number = slots[slot]; slot++ } /* probe_next */
        if
        :: atomic { it.access == LOST -> number = 0 }
        :: atomic { it.access > OPEN -> slot = 0 }
            pins[me] = 0; /* pin_free */
            writer_open();
            number = 0;
            goto again
        :: atomic { it.access == OPEN -> slot = 0 }
            atomic { /* entry_item, item_has_key */
                check(only_entries_are_read, is_entry(entry_page(number)));
                value = first[entry_page(number)]
            }
            atomic { pin_hold(); number = 0; value = 0; floor = 0; may_miss[me] = true; break }
        fi
    od
}

proctype reader(byte me)
{
    REGISTERS;
    byte floor;
    atomic { floor = oldest_valid; may_miss[me] = key_is_absent }
again:
    find()
}

/* purgeable_cache_release, pin_free */
inline release(owner)
{
    check(held_content_is_kept, page_holds(entry_page(ref_place[owner]), ref_value[owner]));
    ref_place[owner] = 0;
    ref_value[owner] = 0;
    pins[owner] = 0
}

/* Every ref is released by another thread, at any moment after its pin is HOLDING. */
proctype releaser()
{
end:
    do
    :: atomic { ref_place[0] -> release(0) }
    :: atomic { ref_place[1] -> release(1) }
    od
}

/* `held` has a bit for each number. */
inline note_pin(pin)
{
    if
    :: pin & LOOKING -> oldest = ((pin & ~LOOKING) < oldest -> pin & ~LOOKING : oldest)
    :: else -> held = held | pin
    fi
}

/* segment_pinned_pages */
#define pinned_pages ((held & number -> ENTRY : 0) & it.resident)

/* The segment is BUSY, and `pages` are spared. */
inline offer()
{
    atomic { /* segment_offer */
        check_is_allocated();
        it.has_witnesses = true;
        if
        :: pages & ENTRY
        :: else -> page_offer(entry_page(number))
        fi;
        page_offer(other_page(number));
        pages = 0
    }
    atomic { !latch -> it.access = OFFERED; number = 0 } /* end_offer */
}

#ifdef DROP_WITHOUT_VISIT
#define VISIT 0
#else
#define VISIT 1
#endif

inline segment_drop()
{
    check_is_allocated();
    if
    :: pages & ENTRY -> page_drop(entry_page(number))
    :: else
    fi;
    if
    :: pages & OTHER -> page_drop(other_page(number))
    :: else
    fi
}

inline leave_if_settled()
{
    if
    :: it.state == QUEUED && it.resident == it.wanted && !pinned_pages -> limbo_leave()
    :: else
    fi
}

/* span_free drops what is on offer, and the next owner writes what it likes. The line stays. */
inline directory_destroy_segment()
{
    page_is_going(entry_page(number));
    page_write(entry_page(number), FOREIGN_BYTES);
    page_write(other_page(number), FOREIGN_BYTES);
    witnessed[entry_page(number)] = false;
    witnessed[other_page(number)] = false;
    it.has_witnesses = false;
    it.resident = 0;
    it.state = UNUSED
}

#if defined(OFFER_IGNORES_EPOCH)
#define hazards_outlived (it.epoch < oldest || is_closing)
#elif defined(COLLECT_IGNORES_EPOCH)
#define hazards_outlived (it.epoch < oldest || it.state == RETIRED)
#elif defined(DROP_WITHOUT_EPOCH)
#define hazards_outlived (it.epoch < oldest || (it.state == QUEUED && !is_closing))
#else
#define hazards_outlived (it.epoch < oldest)
#endif

#ifdef COLLECT_IGNORES_BUSY
#define segment_is_in_use (it.visitors > 0)
#else
#define segment_is_in_use (it.visitors > 0 || it.access == BUSY)
#endif

#ifdef OFFER_IGNORES_CANCEL
#define is_closing (it.state == QUEUED)
#else
#define is_closing (it.state == QUEUED && it.access == CLOSING)
#endif

#ifdef COLLECT_IGNORES_PINS
#define is_unheld_and_retired (it.state == RETIRED)
#else
#define is_unheld_and_retired (it.state == RETIRED && !pinned_pages)
#endif

#define is_due (it.in_limbo && hazards_outlived && !segment_is_in_use)

#ifdef REUSE_RIGHT_AFTER_SWEEP
#define is_out_of_the_index (sweeps >= it.swept_after)
#else
#define is_out_of_the_index (it.swept_after == 0)
#endif
#define is_doomed (is_unheld_and_retired && is_out_of_the_index)

inline forget_scan()
{
    number = 0;
    oldest = 0;
    held = 0
}

/* limbo.c: review, for either segment. */
inline limbo_review()
{
    atomic {
        !latch ->
        select (number : 1 .. SEGMENTS);
        if
        :: !is_due -> forget_scan()
        :: is_due && is_closing ->
#ifndef OFFER_IGNORES_PINS
            pages = pinned_pages;
#endif
            limbo_leave();
            it.access = BUSY;
            oldest = 0;
            held = 0;
            goto offering
        :: is_due && is_doomed -> /* The real one frees it a little later, which is no less safe. */
            limbo_leave();
            it.swept_after = 0;
            directory_destroy_segment();
            forget_scan()
        :: else ->
            if /* is_out_of_the_index */
            :: is_unheld_and_retired && sweeps >= it.swept_after ->
                it.swept_after = 0;
                domain_end_epoch(it.epoch)
            :: else
            fi;
#ifdef DROP_IGNORES_PINS
            pages = it.resident & ~it.wanted & ~(it.state == RETIRED -> pinned_pages : 0);
#else
            pages = it.resident & ~it.wanted & ~pinned_pages;
#endif
            it.resident = it.resident & ~pages; /* drop */
            if
            :: pages -> it.visitors = it.visitors + VISIT; oldest = 0; goto dropping
            :: else -> leave_if_settled(); forget_scan()
            fi
        fi
    }
}

/* upkeep_collect. The real one goes on to the other segments, and judges each by itself. */
proctype collector()
{
    byte number, oldest, held, pages;
end:
    atomic { /* hazards_scan */
        segments[1].in_limbo || segments[2].in_limbo ->
#ifdef SCAN_IGNORES_ITS_AGE
        oldest = LOOKING - 1
#else
        oldest = domain_epoch
#endif
    }
#ifndef TWO_COLLECTORS
    atomic { note_pin(pins[0]) }
#endif
#ifdef TWO_READERS
    atomic { note_pin(pins[1]) }
#endif
    limbo_review();
    goto end;
offering:
    offer();
    goto end;
dropping:
    atomic { segment_drop(); pages = 0 }
    atomic { !latch -> it.visitors = it.visitors - VISIT; leave_if_settled(); forget_scan() }
    goto end
}

#define is_lost(place) (segments[place].access == LOST)

/* index_sweep. It runs under the lock of any stripe, so this one's does not keep it out. */
proctype sweeper()
{
end:
    do
    :: atomic {
            sweeps < sweeps_wanted ->
            slots[0] = (is_lost(slots[0]) -> 0 : slots[0]);
            slots[1] = (is_lost(slots[1]) -> 0 : slots[1])
        }
        sweeps++
    od
}

/* Takes the lock. Leaves the key's `slot` and its OPEN segment's `number`, or a `number` of 0. */
inline writer_find()
{
    do
    :: atomic {
            !latch ->
            slot = (is_lost(slots[0]) -> 1 : 0);
            number = (is_lost(slots[slot]) -> 0 : slots[slot]);
            if
            :: it.access <= OPEN -> latch = true; break
            :: else -> slot = 0
            fi
        }
        writer_open()
    od
}

/* Each put starts a segment. */
inline put_commit()
{
    atomic { /* writer_make_segment, directory_add */
        fresh = (segments[1].state == UNUSED -> 1 : 2);
        segments[fresh].state = NEW;
        segments[fresh].access = OPEN;
        segments[fresh].wanted = BOTH;
        segments[fresh].resident = BOTH
    }
    writer_find();
    atomic {
        segments[fresh].state = QUEUED; /* queues_add, replace_tail */
        value = tail;
        tail = fresh;
        queues_review(value);
        value = 0;
        puts++; /* segment_append, enrol */
        page_write(entry_page(fresh), puts);
        page_write(other_page(fresh), FOREIGN_BYTES);
        segments[fresh].live = ENTRY
    }
    atomic { /* chain_make_slot, chain_point */
        slot = (number -> slot : (slots[0] -> 1 : 0));
        slots[slot] = fresh;
        oldest_valid = puts;
        key_is_absent = false;
        fresh = 0
    }
    atomic { queues_count_out(ENTRY); latch = false; slot = 0; number = 0 } /* writer_depart */
}

inline remove_key()
{
    writer_find();
    if
    :: atomic { /* evict_entry, chain_remove */
            number ->
            slots[slot] = 0;
            oldest_valid = puts + 1;
            note_absence()
        }
    :: else
    fi;
    atomic { queues_count_out(ENTRY); latch = false; slot = 0; number = 0 } /* writer_depart */
}

/* The head passes over what is live, and reaches the tail. */
inline requeue_survivors()
{
    tail = (tail == number -> 0 : tail);
    it.wanted = it.live;
    limbo_add(number)
}

#define has_room (segments[1].state == UNUSED || segments[2].state == UNUSED)
#define is_open(n) (segments[n].state == QUEUED && segments[n].access == OPEN)
#define is_ready_to_offer(n) (is_open(n) && !segments[n].in_limbo)

inline limbo_close(closed)
{
    atomic {
        !latch && is_ready_to_offer(closed) ->
        latch = true;
        segments[closed].access = CLOSING
    }
    atomic { limbo_add(closed); latch = false }
}

proctype writer()
{
    REGISTERS;
    byte calls, fresh;
end:
    do
    :: atomic { calls < WRITER_CALLS -> calls++ }
end_with_nothing_to_do:
        if
        :: has_room -> put_commit()
        :: !key_is_absent -> remove_key()
        :: limbo_close(1)
        :: limbo_close(2)
        :: atomic { /* queues_retire_empty */
                !latch && tail && !segments[tail].live && segments[tail].access != BUSY ->
                number = tail;
                queues_retire(number);
                number = 0
            }
#ifdef SURVIVORS
        :: atomic { /* The neighbours are passed over, or else are buried. */
                !latch && is_open(1) && (segments[1].live & OTHER) ->
                number = 1;
                if
                :: true
                :: queues_count_out(OTHER)
                fi;
                if
                :: it.live -> requeue_survivors()
                :: else
                fi;
                number = 0
            }
#endif
        fi
    od
}

init
{
    atomic {
        choose_promises();
        puts = 1;
        oldest_valid = 1;
        may_miss[0] = true;
        may_miss[1] = true;
        page_write(entry_page(1), 1);
        page_write(other_page(1), FOREIGN_BYTES);
        page_write(entry_page(2), FOREIGN_BYTES);
        page_write(other_page(2), FOREIGN_BYTES);
        segments[1].state = QUEUED;
        segments[1].access = OPEN;
        segments[1].wanted = BOTH;
        segments[1].resident = BOTH;
        tail = 1;
        slots[0] = 1;
#ifdef SURVIVORS
        segments[1].live = BOTH;
#else
        segments[1].live = ENTRY;
#endif
#if defined(TWO_COLLECTORS)
        run collector();
#elif defined(TWO_READERS)
        run reader(0);
        run reader(1);
#elif defined(SURVIVORS)
        run reader(0);
#else
        sweeps_wanted = 1; /* Another stripe has lost a segment. */
        run reader(0);
#endif
        run writer();
        run collector();
        run sweeper();
        run releaser();
        run kernel()
    }
}
