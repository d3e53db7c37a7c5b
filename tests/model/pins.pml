/*
 * How readers pin a cache's segments: src/cache and src/os/latch.c.
 *
 * There is one key, a bucket of two slots, and two segments, whose numbers and memory are reused.
 * A segment has the key's entry on one page and its neighbours on the other. One reader gets the
 * key twice or, with TWO_READERS, two get it once each. Another thread releases their refs. One
 * writer stands for all who change the cache: it puts, removes, offers, sweeps and collects.
 *
 * An inline is named after the function that it follows, and comments name the other steps.
 *
 * Left out: fork, notices, builds, objects, and the replacing of index and directory tables.
 *
 * Broken variants:
 *   TAKE_BACK_BY_LOAD        The witness is read, so the page stays on offer.
 *   OFFER_WITHOUT_WAIT       An offer closes the segment, but does not wait for readers inside.
 *   OFFER_IGNORES_PINS       An offer does not spare the pages that are held.
 *   COLLECT_IGNORES_EPOCH    A collection does not mind readers that are LOOKING.
 *   COLLECT_IGNORES_PINS     A collection does not mind readers that are HOLDING.
 *   REUSE_RIGHT_AFTER_SWEEP  A lost segment's number is reused with no epoch after the sweep.
 *   LATCH_WHILE_LOOKING      A reader waits for the latch with its pin still LOOKING.
 */
#include "promises.pml"
PROMISE(held_content_is_kept);
PROMISE(only_entries_are_read);
PROMISE(get_is_not_stale);
PROMISE(miss_has_a_cause);

#define READERS 2
#define THREADS (READERS + 1)
#define SEGMENTS 2
#define SLOTS 2
#define PAGES (2 * SEGMENTS)

/* Two readers against a long run of changes are too many states, so there are two searches. */
#ifdef TWO_READERS
#define WRITER_CALLS 2
#else
#define WRITER_CALLS 3
#endif

/* A place is a segment's number, from 1. An entry's value is the number of its put, from 1. */
#define entry_page(number) (2 * (number) - 2)
#define other_page(number) (2 * (number) - 1)
#define FOREIGN_BYTES 255
#define is_entry(page) \
    (first[page] != 0 && first[page] != FOREIGN_BYTES && page_holds(page, first[page]))
#define any_page_is_lazy (lazy[0] || lazy[1] || lazy[2] || lazy[3])

/* pins.h: a pin is 0, LOOKING with an epoch, or the place that it is HOLDING. */
#define LOOKING 128
#define NO_EPOCH 127
byte pins[READERS];
byte pins_epoch;

/* segment.h: a directory word. */
#define LOST 0
#define CLOSED 1
#define OPEN 2
byte lines[SEGMENTS + 1];
byte slots[SLOTS];

#define UNUSED 0
#define QUEUED 1
#define RETIRED 2
typedef segment {
    byte state;
    byte epoch;
    bool offered;
    bool pinned;
    bool was_lost; /* swept_after > 0 */
    bool unswept   /* sweeps < swept_after */
}
segment segments[SEGMENTS + 1];

#define LATCH_OPEN 0
#define LATCH_HELD 1
#define LATCH_HELD_WITH_SLEEPERS 2
byte latch;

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

inline note_absence()
{
    key_is_absent = true;
    may_miss[0] = true;
    may_miss[1] = true
}

/* Spinning is more tries at the first swap, so one stands for them all. */
inline latch_lock()
{
    if
    :: atomic { latch == LATCH_OPEN -> latch = LATCH_HELD }
    :: latch != LATCH_OPEN ->
        do /* latch_lock_slowly */
        :: atomic { latch == LATCH_OPEN -> latch = LATCH_HELD_WITH_SLEEPERS }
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
        futex_wake_all()
    fi
}

/* queue_retire, directory_retire, pins_end_epoch */
inline retire(retired)
{
    atomic {
        segments[retired].state = RETIRED;
        segments[retired].epoch = pins_epoch;
        pins_epoch++
    }
}

/* Leaves `whole` false if the kernel has taken the segment. */
inline queue_open()
{
    whole = true;
    if
    :: segments[number].offered -> /* queue_take_back, segment_take_back */
        page_take_back(entry_page(number), whole, value);
        page_take_back(other_page(number), whole, value);
        if
        :: atomic {
                whole ->
                segments[number].offered = false;
                witnessed[entry_page(number)] = false;
                witnessed[other_page(number)] = false;
                lines[number] = OPEN /* directory_set_open */
            }
        :: atomic {
                !whole ->
                lines[number] = LOST; /* directory_mark_lost */
                segments[number].was_lost = true;
                segments[number].unswept = true;
                note_absence()
            }
            retire(number)
        fi
    :: else
    fi
}

/* Leaves the key's `slot` and its segment's `number`, or a `number` of 0. */
inline store_find()
{
    slot = 0;
    do
    :: atomic { slot == SLOTS -> number = 0 }
        break
    :: atomic { slot < SLOTS && segments[slots[slot]].state != QUEUED -> slot++ }
    :: atomic { slot < SLOTS && segments[slots[slot]].state == QUEUED -> number = slots[slot] }
        queue_open();
        if
        :: whole -> break
        :: else
        fi
    od
}

/* entry_item, item_has_key */
inline read_entry()
{
    atomic {
        check(only_entries_are_read, is_entry(entry_page(number)));
        value = first[entry_page(number)]
    }
}

inline pin_hold()
{
    atomic {
        pins[me] = number;
        check(get_is_not_stale, value >= floor);
        check(held_content_is_kept, page_holds(entry_page(number), value));
        ref_place[me] = number;
        ref_value[me] = value
    }
}

inline find_under_latch()
{
    latch_lock();
    store_find();
    if
    :: number -> read_entry(); pin_hold()
    :: else -> pins[me] = 0
    fi;
    latch_unlock()
}

/* Leaves a `number` of 0 for a miss. */
inline find()
{
    /* pin_look: the epoch may have ended by the time that it is stored. */
    value = pins_epoch;
    atomic { pins[me] = LOOKING | value; value = 0 }
    do
    :: slot == SLOTS ->
        atomic { pins[me] = 0; number = 0 } /* pin_free */
        break
    :: atomic { slot < SLOTS -> number = slots[slot]; slot++ } /* probe_next */
        if
        :: lines[number] == LOST /* An empty slot leads to line 0, which always reads so. */
        :: lines[number] == CLOSED ->
#ifndef LATCH_WHILE_LOOKING
            pins[me] = 0; /* pin_free */
#endif
            find_under_latch();
            break
        :: lines[number] == OPEN ->
            read_entry();
            pin_hold();
            break
        fi
    od
}

/* purgeable_cache_release, pin_free */
inline release(owner)
{
    check(held_content_is_kept, page_holds(entry_page(ref_place[owner]), ref_value[owner]));
    ref_place[owner] = 0;
    ref_value[owner] = 0;
    pins[owner] = 0
}

proctype reader(byte me; byte gets)
{
    REGISTERS;
    byte floor;
    do
    :: atomic { /* pin_find. The real one would go on to another pin. */
            gets > 0 && pins[me] == 0 ->
            gets--;
            floor = oldest_valid;
            may_miss[me] = key_is_absent
        }
        find();
        atomic {
            check(miss_has_a_cause, number != 0 || may_miss[me]);
            slot = 0; number = 0; value = 0; whole = false; floor = 0
        }
    :: gets == 0 -> break
    od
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

/* The real one scans until it finds none. Blocking lets the checker see a wait that never ends. */
#define is_looking_since(pin, ended) ((pin & LOOKING) && (pin & ~LOOKING) <= ended)
inline pins_synchronize()
{
    atomic { value = pins_epoch; pins_epoch++ } /* pins_end_epoch */
    !is_looking_since(pins[0], value);
    atomic { !is_looking_since(pins[1], value) -> value = 0 }
}

/* pins_scan, note_pin */
inline scan_pin(pin)
{
    atomic {
        if
        :: pin & LOOKING -> oldest = ((pin & ~LOOKING) < oldest -> pin & ~LOOKING : oldest)
        :: else -> segments[pin].pinned = pin != 0
        fi
    }
}

inline directory_find_pins()
{
    oldest = NO_EPOCH;
    scan_pin(pins[0]);
    scan_pin(pins[1])
}

inline forget_scan()
{
    atomic { segments[1].pinned = false; segments[2].pinned = false; oldest = 0 }
}

/* span_free drops what is on offer, and the next owner writes what it likes. */
inline segment_free_memory(freed)
{
    page_is_going(entry_page(freed));
    page_write(entry_page(freed), FOREIGN_BYTES);
    page_write(other_page(freed), FOREIGN_BYTES);
    witnessed[entry_page(freed)] = false;
    witnessed[other_page(freed)] = false;
    segments[freed].offered = false
}

inline collect_segment(it)
{
    atomic {
        if
        :: segments[it].state != RETIRED
#ifndef COLLECT_IGNORES_EPOCH
        :: segments[it].state == RETIRED && segments[it].epoch >= oldest
#endif
        :: else ->
            if
#ifndef COLLECT_IGNORES_PINS
            :: segments[it].pinned -> page_write(other_page(it), 0) /* segment_trim */
#endif
            :: else ->
                segment_free_memory(it);
                if
                :: segments[it].unswept
#ifndef REUSE_RIGHT_AFTER_SWEEP
                :: !segments[it].unswept && segments[it].was_lost ->
                    segments[it].was_lost = false;
                    segments[it].epoch = pins_epoch;
                    pins_epoch++
#endif
                :: else -> /* forget */
                    segments[it].was_lost = false;
                    segments[it].epoch = 0;
                    segments[it].state = UNUSED
                fi
            fi
        fi
    }
}

inline directory_collect()
{
    directory_find_pins();
    collect_segment(1);
    collect_segment(2);
    forget_scan()
}

/* index_sweep, is_lost */
inline directory_sweep()
{
    slots[0] = (lines[slots[0]] == LOST -> 0 : slots[0]);
    atomic {
        slots[1] = (lines[slots[1]] == LOST -> 0 : slots[1]);
        segments[1].unswept = false;
        segments[2].unswept = false
    }
}

/* Each put starts a segment, so each replacement retires one. */
inline store_commit()
{
    store_find();
    atomic { /* start_segment, directory_add */
        fresh = (segments[1].state == UNUSED -> 1 : 2);
        segments[fresh].state = QUEUED;
        lines[fresh] = OPEN
    }
    atomic { /* entry_write */
        puts++;
        page_write(entry_page(fresh), puts);
        page_write(other_page(fresh), FOREIGN_BYTES)
    }
    atomic { /* index_repoint, or else index_insert */
        slot = (number -> slot : (slots[0] -> 1 : 0));
        slots[slot] = fresh;
        oldest_valid = puts;
        key_is_absent = false;
        fresh = 0
    }
    if
    :: number -> retire(number) /* queue_count_out, review */
    :: else
    fi
}

inline remove_key()
{
    store_find();
    if
    :: number -> /* evict_entry */
        atomic { slots[slot] = 0; oldest_valid = puts + 1; note_absence() } /* index_remove */
        retire(number)
    :: else
    fi
}

inline offer_batch()
{
    lines[number] = CLOSED; /* directory_set_open */
#ifndef OFFER_WITHOUT_WAIT
    pins_synchronize();
#endif
#ifndef OFFER_IGNORES_PINS
    directory_find_pins();
#endif
    segments[number].offered = true; /* segment_offer */
    if
    :: segments[number].pinned
    :: else -> page_offer(entry_page(number))
    fi;
    page_offer(other_page(number));
    forget_scan()
}

#define has_room (segments[1].state == UNUSED || segments[2].state == UNUSED)
#define can_offer(it) (segments[it].state == QUEUED && !segments[it].offered)
#define any_is_retired (segments[1].state == RETIRED || segments[2].state == RETIRED)

proctype writer()
{
    REGISTERS;
    byte calls, oldest, fresh;
    do
    :: calls < WRITER_CALLS ->
        latch_lock();
        if
        :: has_room -> store_commit()
        :: !key_is_absent -> remove_key()
        :: atomic { can_offer(1) || can_offer(2) -> number = (can_offer(1) -> 1 : 2) }
            offer_batch()
        :: true
        fi;
        atomic { calls++; slot = 0; number = 0; whole = false }
        if /* cache_do_chores */
        :: segments[1].unswept || segments[2].unswept -> directory_sweep()
        :: true
        fi;
        if
        :: any_is_retired -> directory_collect()
        :: true
        fi;
        latch_unlock()
    :: else -> break
    od
}

init
{
    atomic {
        choose_promises();
        puts = 1;
        oldest_valid = 1;
        page_write(entry_page(1), 1);
        page_write(other_page(1), FOREIGN_BYTES);
        page_write(entry_page(2), FOREIGN_BYTES);
        page_write(other_page(2), FOREIGN_BYTES);
        segments[1].state = QUEUED;
        lines[1] = OPEN;
        slots[0] = 1;
#ifdef TWO_READERS
        run reader(0, 1);
        run reader(1, 1);
#else
        run reader(0, 2);
#endif
        run writer();
        run releaser();
        run kernel()
    }
}
