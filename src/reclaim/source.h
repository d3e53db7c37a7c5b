/*
 * A source is a kind of memory that can be given back. The reclaimer knows memory only through
 * this interface. A source registers once and stays for the life of the process.
 *
 * No operation but `deliver` may run a user's callback, or call reclaim_admit or
 * reclaim_after_failure. Any of them may run on a thread that has none of the program's
 * descriptors, and all but `deliver` and `fork` may run inside the program's call to malloc.
 */
#ifndef RECLAIM_SOURCE_H
#define RECLAIM_SOURCE_H

#include "base/patience.h"
#include "os/sync.h"
#include "reclaim/tally.h"

/* Where a source's bytes are. Each byte is in one field. */
struct census {
    uint64_t locked_bytes;
    uint64_t unlocked_bytes;
    uint64_t offered_bytes;
    uint64_t regions;
};

/* One round of offers. */
struct offer_terms {
    bool everything; /* However briefly it has been idle. */
    uint64_t now;
    uint64_t slack; /* A stamp may be this much earlier than the use that it stands for. */
    uint64_t deadline;
};

struct offer_plan {
    uint64_t idle_since; /* Offer what was last used at or before this. 0 with offers off. */
    uint64_t leeway;     /* It is enough to look this often. */
};

struct offer_plan source_plan_offer(const struct offer_terms *terms, struct patience *patience);

/* One turn at removing what has expired. */
struct expiry_terms {
    uint64_t wanted;    /* Bytes. */
    uint64_t deadline;  /* NEVER under pressure. */
    bool is_unfinished; /* Set by a source that has stopped for one of those. */
};

/* What keeps pending bytes from going. Of several, the last counts. */
enum hindrance {
    HINDRANCE_NONE,
    HINDRANCE_CALLBACK, /* One that is to run, or is running. */
    HINDRANCE_THREAD    /* One that is held up inside a get or a put. */
};

/* `expire`, `holds`, `settle`, `deliver` and `fork` may be NULL. */
struct reclaim_source {
    /* Shows the tally all that `release` could free. Runs under the reclaim lock. */
    void (*survey)(struct tally *tally);

    /*
     * Frees what the cutoff takes, and returns the bytes, counting those that `settle` or `deliver`
     * is still to free. The rest must have left RSS. Runs under the reclaim lock.
     */
    size_t (*release)(struct cutoff *cutoff);

    /* As `release`, for what has expired. It costs next to nothing if nothing has. */
    size_t (*expire)(struct expiry_terms *terms);

    /* About how many holds keep its memory from going. It costs far less than a survey. */
    uint64_t (*holds)(void);

    /* Frees what is pending and no longer in use. It waits for nobody, and needs no lock. */
    enum hindrance (*settle)(void);

    /*
     * Offers the kernel what has been idle for long enough, and returns the bytes. The thread calls
     * this several times in each `offer_after`, so it must cost next to nothing when nothing has
     * changed. It stops soon after the deadline, and goes on at the next call. It is also a chance
     * to tidy. Runs under no lock, perhaps on several threads at once.
     */
    size_t (*offer)(const struct offer_terms *terms);

    /* Adds this source's bytes. Runs under no lock, or under the reclaim lock to estimate RSS. */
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
uint64_t source_holds(void);

/*
 * Pending bytes have been given up, and stay in RSS until readers or callbacks have finished with
 * them. Reclaiming them a second time would evict too much. Any thread may add, under any lock, and
 * a negative number wraps. A forked child starts from 0.
 */
void source_add_pending(uint64_t bytes);
uint64_t source_pending(void);

/* All the bytes that have ceased to be pending. It wraps. */
uint64_t source_settled(void);

/* Has every source settle. */
enum hindrance source_settle(void);

/* Holds registration still, and passes the phase on to each source. */
void source_fork(enum fork_phase phase);

#endif
