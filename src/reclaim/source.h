/*
 * A source is a kind of memory that can be given back. The reclaimer knows memory only through
 * this interface. A source registers once and stays for the life of the process.
 *
 * No operation but `deliver` may run a user's callback, or call reclaim_admit or
 * reclaim_after_failure. Any of them may run on a thread that has none of the program's
 * descriptors, and `survey` and `release` may run inside the program's call to malloc.
 */
#ifndef RECLAIM_SOURCE_H
#define RECLAIM_SOURCE_H

#include "os/sync.h"
#include "reclaim/tally.h"

/* Where a source's bytes are. Each byte is in one field. */
struct census {
    uint64_t locked_bytes;
    uint64_t unlocked_bytes;
    uint64_t offered_bytes;
    uint64_t regions;
};

/* Every operation but `deliver` and `fork` is required. */
struct reclaim_source {
    /* Shows the tally all that `release` could free. Runs under the reclaim lock. */
    void (*survey)(struct tally *tally);

    /*
     * Frees what the cutoff takes, and returns the bytes, counting those that `deliver` is still
     * to free. The rest must have left RSS. Runs under the reclaim lock.
     */
    size_t (*release)(struct cutoff *cutoff);

    /*
     * Offers the kernel what was last used at or before `idle_since`, and returns the bytes. The
     * thread calls this several times in each `offer_after`, so it must cost next to nothing when
     * nothing has changed. It stops soon after `deadline`, and goes on at the next call. With
     * offers off, `idle_since` is 0, and the call is a chance to tidy. Runs under no lock, perhaps
     * on several threads at once.
     */
    size_t (*offer)(uint64_t idle_since, uint64_t deadline);

    /* Adds this source's bytes. Runs under no lock. */
    void (*census)(struct census *census);

    /*
     * Runs the callbacks that other operations put off, after callbacks_request. Runs under
     * no lock, with the program's descriptors, perhaps on several threads at once.
     */
    void (*deliver)(void);

    /* Takes and lets go of the source's locks. They rank just below the reclaim lock. */
    void (*fork)(enum fork_phase phase);
};

/* Registering again does nothing. Call it before the source first takes a lock of its own. */
void source_register(const struct reclaim_source *source);

bool source_is_registered(const struct reclaim_source *source);

/* Tells `observer` whether any source exists: now, and again before each is registered. */
void source_observe(void (*observer)(bool any));

/* The registered sources by number, then NULL. */
const struct reclaim_source *source_at(size_t index);

struct census source_census(void);

/* Holds registration still, and passes the phase on to each source. */
void source_fork(enum fork_phase phase);

#endif
