/*
 * Writers against each other: src/cache/put.c, build.c, inflight.c, index/ and stripes/writer.c.
 *
 * There is one key, two stripes, and one shard, whose table is a bucket of two slots. Each entry
 * has a segment to itself, which is always OPEN. Two threads make two calls each or, with
 * THREE_WRITERS, three make one each. A call is a put, a remove, a get-or-build, an eviction that
 * may steal, or a resize. Of three threads, one makes only the last two kinds, and the others only
 * the rest. The key starts with an entry or without, and the shard with a table or without.
 *
 * The user has a source of truth, with a version. It changes just before each put or remove, and a
 * builder reads it.
 *
 * An inline is named after the function that it follows, and comments name the other steps.
 *
 * Left out: chains of several buckets, ghosts, clear, new stripes, builders that jump or wait, and
 * all that pins.pml and limits.pml have.
 *
 * Broken variants:
 *   PUBLISH_WITHOUT_LOOKUP    A put does not look for a rival once it has the chain.
 *   PUBLISH_WITHOUT_CHAIN     A put does not wait for the chain.
 *   FIND_WITHOUT_JOIN         An entry is changed without the lock of its stripe.
 *   JOIN_WITHOUT_LOOKUP       What was found before a join is believed after it.
 *   JOIN_IN_ANY_ORDER         A writer waits for a lower stripe while it holds a higher one.
 *   STEAL_WITHOUT_JOIN        A segment is stolen from a stripe that is not locked.
 *   REPLACE_WITHOUT_LOCK      A table is copied while a writer may be changing it.
 *   REPLACE_UNLOCKS           A table that has been replaced can be locked again.
 *   WRITER_WITHOUT_PIN        A writer's pin does not keep the table that it is in.
 *   PUT_WITHOUT_SUPERSEDE     A put does not tell the builds of its key.
 *   REMOVE_WITHOUT_SUPERSEDE  Nor does a remove.
 *   REMOVE_WITHOUT_PASS       A remove does not wait for a build that is being stored.
 *   BUILD_WITHOUT_PASS        A build does not wait for a put that is being stored.
 *   PUBLISH_WITHOUT_RECHECK   A build does not ask again, with the chain, if it is superseded.
 */
#include "promises.pml"
PROMISE(key_has_one_slot);
PROMISE(index_matches_storage);
PROMISE(entry_is_changed_under_its_lock);
PROMISE(freed_table_is_left_alone);
PROMISE(no_stale_value_is_stored);
PROMISE(build_replaces_no_put);

#ifdef THREE_WRITERS
#define WRITERS 3
#define CALLS 1
#define writes_the_key (me < 2)
#define keeps_house (me == 2)
#else
#define WRITERS 2
#define CALLS 2
#define writes_the_key true
#define keeps_house true
#endif

/* A place is an entry's number, from 1. Each call has its own, and the last is there at first. */
#define FIRST_ENTRY (WRITERS * CALLS + 1)
#define my_entry (me * CALLS + calls + 1)
typedef entry {
    bool is_live;
    byte stripe;
    byte built_from /* The version that its builder read, or 0 if it was put. */
}
entry entries[FIRST_ENTRY + 1];
byte live_entries;

/* Table 0 is none. Each replacement takes the next number, which also serves as the epoch. */
#define LAST_TABLE 2
typedef bucket {
    byte slots[2];
    bool is_locked
}
bucket tables[LAST_TABLE + 1];
byte shard;

/* Each stripe's writer_pin is 0, or is LOOKING: 1 more than the epoch. */
byte pins[2];
#define keeps(pin, kept) (pin != 0 && pin - 1 <= kept)
#define may_be_freed(t) (t != 0 && t < shard && !keeps(pins[0], t) && !keeps(pins[1], t))
#define touch(t) check(freed_table_is_left_alone, !may_be_freed(t))

/* There is at most one build, since it has the claim. Each use of its bucket is one step. */
bool has_build, superseded;

/* These are for the checks alone. */
byte version = 1;
byte oldest_valid; /* The highest version whose put or remove has returned. */

inline on_lock()
{
#ifndef WRITER_WITHOUT_PIN
    pins[own] = shard + 1 /* pin_look */
#else
    skip
#endif
}

inline on_unlock()
{
    pins[own] = 0
}

#include "stripes.pml"

#define holds(s) (s == own || has_other)
#define slot_at(i) tables[table].slots[i]
#define is_stale(place) \
    (entries[place].built_from != 0 && entries[place].built_from < oldest_valid)
#define check_for_stale_values() \
    check(no_stale_value_is_stored, \
          !is_stale(tables[shard].slots[0]) && !is_stale(tables[shard].slots[1]))

/* Leaves the `table` that it has locked, which is 0 if the shard has none. */
inline chain_lock()
{
    do
    :: table = shard;
        if /* lock_home */
        :: table == 0 -> break
        :: atomic {
                table != 0 && !tables[table].is_locked ->
                touch(table);
                tables[table].is_locked = true;
                break
            }
        :: atomic { table != 0 && tables[table].is_locked && table != shard -> touch(table) }
        fi
    od
}

inline chain_unlock()
{
    atomic { tables[table].is_locked = false; table = 0 }
}

inline chain_pass()
{
    chain_lock();
    chain_unlock()
}

/* Leaves the `slot` that leads to `old`. */
inline chain_locate()
{
    slot = (slot_at(0) == old -> 0 : 1);
    check(index_matches_storage, slot_at(slot) == old)
}

/* Leaves the key's place in `old`, or 0. */
inline lookup_key()
{
    table = shard;
    atomic { touch(table); old = slot_at(0) }
    atomic { touch(table); old = (old -> old : slot_at(1)); table = 0 }
}

inline writer_find()
{
    do
    :: lookup_key();
        if
#ifdef FIND_WITHOUT_JOIN
        :: break
#else
        :: !old || holds(entries[old].stripe) -> break
        :: else ->
#ifdef JOIN_WITHOUT_LOOKUP
            writer_join();
            break
#else
            old = 0;
            writer_join()
#endif
#endif
        fi
    od
}

inline writer_depart()
{
    atomic {
        check(entry_is_changed_under_its_lock, holds(entries[old].stripe));
        check(index_matches_storage, entries[old].is_live);
        entries[old].is_live = false;
        entries[old].built_from = 0;
        live_entries--;
        old = 0
    }
}

/* It also stands for evict_bury. */
inline evict_entry()
{
    chain_lock();
    atomic { chain_locate(); slot_at(slot) = 0; slot = 0 } /* chain_remove */
    chain_unlock();
    writer_depart()
}

inline inflight_supersede()
{
    superseded = has_build
}

/* `table` is the one that the writer saw before it paused. */
inline index_replace()
{
    if
    :: atomic { table != shard -> table = 0 }
    :: atomic { table == shard && table == 0 -> shard = 1 }
#ifdef REPLACE_WITHOUT_LOCK
    :: atomic { table == shard && table != 0 }
#else
    :: atomic { /* chain_lock_table */
            table == shard && table != 0 && !tables[table].is_locked ->
            tables[table].is_locked = true
        }
#endif
        old = (slot_at(0) -> slot_at(0) : slot_at(1)); /* copy_slots */
        atomic {
            if
            :: table == shard ->
                shard++;
                tables[shard].slots[1] = old /* An entry may change slot. */
            :: else
            fi;
#ifdef REPLACE_UNLOCKS
            tables[table].is_locked = false;
#endif
            table = 0;
            old = 0
        }
    fi
}

inline writer_resize()
{
    unlock();
    lock();
    index_replace()
}

#define is_superseded (built_from != 0 && superseded)

/* Sets `is_done` if it has stored the entry. */
inline publish()
{
#ifdef PUBLISH_WITHOUT_CHAIN
    table = shard;
#else
    chain_lock();
#endif
    if
    :: table == 0 -> old = 0; writer_resize() /* make_larger_table */
#ifndef PUBLISH_WITHOUT_RECHECK
    :: table != 0 && is_superseded -> chain_unlock()
#endif
    :: else ->
        atomic {
            if
            :: old -> chain_locate(); is_done = true
#ifndef PUBLISH_WITHOUT_LOOKUP
            :: !old && (slot_at(0) || slot_at(1)) /* lookup_key finds a rival. */
#endif
            :: else -> slot = (slot_at(0) -> 1 : 0); is_done = true /* chain_make_slot */
            fi
        }
        if
        :: is_done ->
#ifndef PUT_WITHOUT_SUPERSEDE
            if
            :: atomic { built_from == 0 -> inflight_supersede() }
            :: else
            fi;
#endif
            atomic {
                check(build_replaces_no_put, built_from == 0 || !old);
                entries[my_entry].is_live = true; /* enrol */
                entries[my_entry].stripe = own;
                entries[my_entry].built_from = built_from;
                live_entries++;
                check(key_has_one_slot, slot_at(slot) == old && slot_at(1 - slot) == 0);
                slot_at(slot) = my_entry; /* chain_point */
                check_for_stale_values();
                slot = 0
            }
        :: else
        fi;
        chain_unlock()
    fi
}

/* With try_commit. A pause for room or for a tail starts it again, as if it had begun later. */
inline put_commit()
{
    do
    :: writer_find();
        if
        :: atomic { is_superseded -> old = 0; break }
        :: else
        fi;
        publish();
        if
        :: is_done && old -> writer_depart(); break
        :: is_done && !old -> break
        :: atomic { !is_done -> old = 0 }
        fi
    od
}

inline remove_key()
{
#ifndef REMOVE_WITHOUT_SUPERSEDE
    inflight_supersede();
#endif
#ifndef REMOVE_WITHOUT_PASS
    chain_pass();
#endif
    writer_find();
    if
    :: old -> evict_entry()
    :: else
    fi
}

inline inflight_leave()
{
    atomic { has_build = false; superseded = false }
}

/* Sets `is_done` if this thread is to build. One that would wait for the claim gives up. */
inline take_turn()
{
    if
    :: has_build
    :: atomic { !has_build -> has_build = true } /* inflight_enter */
#ifndef BUILD_WITHOUT_PASS
        chain_pass();
#endif
        writer_find();
        if
        :: atomic { old -> old = 0; inflight_leave() }
        :: atomic { !old -> is_done = true }
        fi
    fi
}

/* Leaves in `old` the live entry that a stripe has, or 0. */
inline queues_oldest(s)
{
    old = FIRST_ENTRY;
    do
    :: old == 0 || (entries[old].is_live && entries[old].stripe == s) -> break
    :: else -> old--
    od
}

/* A stripe with no entry steals one, and leaves its eviction to a later call. */
inline evict_head()
{
    atomic { queues_oldest(own) }
    if
    :: old -> evict_entry()
    :: else -> /* balance_refill */
#ifndef STEAL_WITHOUT_JOIN
        writer_join();
#endif
        atomic { /* steal, queues_transfer */
            queues_oldest(other);
            entries[old].stripe = (old -> own : 0);
            old = 0
        }
        atomic { writer_part() }
    fi
}

inline change_the_source()
{
    version++;
    written = version
}

proctype writer(byte me)
{
    WRITER;
    byte calls, table, slot, old, written, built_from;
    bool is_done;
    do
    :: calls == CALLS -> break
    :: calls < CALLS ->
        if
        :: atomic { writes_the_key -> change_the_source(); writer_begin() }
            put_commit()
        :: atomic { writes_the_key -> change_the_source(); writer_begin() }
            remove_key()
        :: atomic { writes_the_key -> writer_begin() }
            take_turn();
            if
            :: is_done ->
                unlock();
                atomic { built_from = version; is_done = false } /* run_builder */
                writer_begin(); /* store */
                put_commit();
                inflight_leave()
            :: else
            fi
        :: atomic { keeps_house -> writer_begin() }
            evict_head()
        :: atomic { keeps_house -> writer_begin() }
            if
            :: atomic { shard < LAST_TABLE -> table = shard }
                writer_resize()
            :: else
            fi
        fi;
        atomic { /* writer_end */
            unlock();
            oldest_valid = (written > oldest_valid -> written : oldest_valid);
            check_for_stale_values();
            own = NO_STRIPE;
            has_paused = false;
            is_done = false;
            written = 0;
            built_from = 0;
            calls++
        }
    od
}

#define is_sound(place) (place == 0 || entries[place].is_live)

init
{
    atomic {
        choose_promises();
        if
        :: true
        :: shard = 1
        :: shard = 1;
            tables[1].slots[0] = FIRST_ENTRY;
            entries[FIRST_ENTRY].is_live = true;
            live_entries = 1;
            if
            :: entries[FIRST_ENTRY].stripe = 0
            :: entries[FIRST_ENTRY].stripe = 1
            fi
        fi;
        run writer(0);
        run writer(1);
#ifdef THREE_WRITERS
        run writer(2)
#endif
    }
    atomic {
        _nr_pr == 1 ->
        check(index_matches_storage,
              is_sound(tables[shard].slots[0]) && is_sound(tables[shard].slots[1]) &&
              live_entries == (tables[shard].slots[0] != 0) + (tables[shard].slots[1] != 0))
    }
}
