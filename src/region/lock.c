#include "region/lock.h"

#include <errno.h>

#include "base/counters.h"
#include "base/log.h"
#include "base/settings.h"
#include "heap/span.h"
#include "os/clock.h"
#include "os/pages.h"
#include "reclaim/reclaim.h"
#include "reclaim/thread.h"
#include "region/content.h"
#include "region/guard.h"
#include "region/table.h"

struct unlock_signals unlock_signals;

/* A rebuild in progress on this thread. They nest, since a rebuild may lock other regions. */
struct rebuild {
    purgeable_region *region;
    uint32_t word;
    bool succeeded;
    struct rebuild *outer;
};

static THREAD_LOCAL struct rebuild *rebuilds;

static bool is_rebuilding_here(const purgeable_region *region)
{
    const struct rebuild *rebuild = rebuilds;
    while (rebuild && rebuild->region != region)
        rebuild = rebuild->outer;
    return rebuild != NULL;
}

/* Nothing is known of content whose claimant is gone, but it was unlocked, so it may be dropped.
 * GUARDED is assumed, since lifting a guard that is not there does no harm. */
static void adopt_orphan(purgeable_region *region, uint32_t word)
{
    if (record_claim(region, word, STATE_BUSY))
        record_publish(region, content_discard(region, word | WORD_GUARDED));
}

uint32_t region_settle(purgeable_region *region, bool through_rebuild)
{
    for (;;) {
        const uint32_t word = atomic_load(&region->word);
        const enum state state = word_state(word);
        if (state != STATE_BUSY && (state != STATE_REBUILDING || is_rebuilding_here(region)))
            return word;
        if (record_is_orphaned(word))
            adopt_orphan(region, word);
        else if (state == STATE_REBUILDING && !through_rebuild)
            return word;
        else
            record_wait(region, word);
    }
}

static bool refuse_destroyed(const purgeable_region *region, const char *call)
{
    log_misuse(call, EINVAL, "region %p has been destroyed", (const void *)region);
    return false;
}

static bool report_loss(void)
{
    counter_add(COUNTER_FAILED_LOCKS, 1);
    errno = ENODATA;
    return false;
}

/* This also runs if the thread is cancelled in the user's function, or that throws. */
static void end_rebuild(const struct rebuild *rebuild)
{
    purgeable_region *const region = rebuild->region;
    rebuilds = rebuild->outer;
    if (rebuild->succeeded) {
        table_set_holding(region, content_bytes(region, rebuild->word) > 0);
        counter_add(COUNTER_REBUILDS, 1);
        record_publish(region, (rebuild->word & WORD_ADOPTED) | (STATE_INTACT + 1));
        return;
    }
    const struct extent extent = content_extent(region, rebuild->word);
    if (!pages_drop(extent.start, extent.size))
        span_note_pinned();
    guard_restore(region, rebuild->word);
    record_publish(region, rebuild->word);
}

static bool run_rebuild(purgeable_region *region, uint32_t word)
{
    __attribute__((cleanup(end_rebuild))) struct rebuild rebuild = {
        .region = region, .word = word, .outer = rebuilds};
    rebuilds = &rebuild;
    const struct recipe recipe = table_recipe(region);
    if (!recipe.rebuild || !guard_lift(region, word))
        return false;

    const uint64_t start = clock_now();
    rebuild.succeeded = recipe.rebuild(region->data, atomic_load(&region->size), recipe.context);
    const float measured = (float)(stamp_advance() - start + 1);
    float cost = atomic_load(&region->cost);
    while (rebuild.succeeded && cost <= 0 &&
           !atomic_compare_exchange_weak(&region->cost, &cost, -measured)) {
    }
    return rebuild.succeeded;
}

/* Takes back what is offered and lifts any guard, which leaves one lock or a DISCARDED region. */
static bool reopen(purgeable_region *region, uint32_t word)
{
    if (word_state(word) == STATE_OFFERED)
        word = content_take_back(region, word);
    if (word_state(word) == STATE_INTACT && !guard_lift(region, word))
        word = content_discard(region, word);
    const bool intact = word_state(word) == STATE_INTACT;
    record_publish(region, intact ? (word & ~WORD_GUARDED) + 1 : word);
    return intact;
}

bool lock_slowly(purgeable_region *region, const char *call)
{
    bool admitted = false;
    for (;;) {
        uint32_t word = region_settle(region, true);
        const enum state state = word_state(word);
        if (state == STATE_FREE)
            return refuse_destroyed(region, call);
        if (state == STATE_REBUILDING) {
            log_misuse(call, EDEADLK, "%p is being rebuilt by this thread", (void *)region->data);
            return false;
        }
        if (word_locks(word) == WORD_COUNT) {
            log_misuse(call, EOVERFLOW, "%p already has the most locks that it can count, %d",
                       (void *)region->data, PURGEABLE_MAX_LOCKS);
            return false;
        }

        if (state == STATE_INTACT && !(word & WORD_GUARDED)) {
            if (atomic_compare_exchange_strong(&region->word, &word, word + 1))
                return true;
        } else if (state != STATE_DISCARDED) {
            if (record_claim(region, word, STATE_BUSY) && reopen(region, word))
                return true;
        } else if (!table_recipe(region).rebuild) {
            return report_loss();
        } else if (!admitted) {
            /* Before the claim, because it may run callbacks that lock this region. */
            reclaim_admit(content_weight(region, word));
            admitted = true;
        } else if (record_claim(region, word, STATE_REBUILDING)) {
            return run_rebuild(region, word) || report_loss();
        }
    }
}

void unlock_announce(void)
{
    atomic_store(&unlock_signals.quiet, 0);
    threads_ensure();
}

static void finish_last_unlock(purgeable_region *region, uint32_t word)
{
    atomic_store(&region->stamp, stamp_next());
    if (setting_value(SETTING_DEBUG).number == DEBUG_DISCARD)
        word = content_discard(region, word);
    else if (setting_duration(SETTING_OFFER_AFTER) == 0)
        word = content_offer(region, word);
    if (guard_is_wanted())
        word |= WORD_GUARDED;
    guard_restore(region, word);
    record_publish(region, word);
    unlock_announce();
}

void unlock_slowly(purgeable_region *region, const char *call)
{
    for (;;) {
        const uint32_t word = atomic_load(&region->word);
        if (word_state(word) == STATE_FREE) {
            (void)refuse_destroyed(region, call);
            return;
        }
        if (word_locks(word) == 0) {
            log_misuse(call, EINVAL, "%p is not locked", (void *)region->data);
            return;
        }
        if (word_locks(word) > 1 || !atomic_load(&unlock_signals.elaborate)) {
            if (unlock_plainly(region, word))
                return;
        } else if (record_claim(region, word, STATE_BUSY)) {
            finish_last_unlock(region, word - 1);
            return;
        }
    }
}

bool region_discard(purgeable_region *region, const char *call)
{
    for (;;) {
        const uint32_t word = region_settle(region, false);
        if (word_state(word) == STATE_FREE)
            return refuse_destroyed(region, call);
        if (word_state(word) == STATE_DISCARDED)
            return true;
        if (!word_is_droppable(word)) {
            errno = EBUSY;
            return false;
        }
        if (record_claim(region, word, STATE_BUSY)) {
            record_publish(region, content_discard(region, word));
            return true;
        }
    }
}

bool region_is_discarded(purgeable_region *region, const char *call)
{
    for (;;) {
        const uint32_t word = region_settle(region, false);
        if (word_state(word) == STATE_FREE)
            return refuse_destroyed(region, call);
        if (word_state(word) != STATE_OFFERED)
            return word_state(word) != STATE_INTACT;
        if (record_claim(region, word, STATE_BUSY)) {
            const uint32_t found = content_inspect(region, word);
            record_publish(region, found);
            return word_state(found) == STATE_DISCARDED;
        }
    }
}

static bool last_unlock_is_elaborate(void)
{
    return guard_is_wanted() || setting_is_on(SETTING_DEBUG) ||
           setting_duration(SETTING_OFFER_AFTER) == 0;
}

void lock_settings_changed(void)
{
    /* Another thread may be changing a setting too, and must not be overwritten with old news. */
    bool elaborate;
    do {
        elaborate = last_unlock_is_elaborate();
        atomic_store(&unlock_signals.elaborate, elaborate);
    } while (elaborate != last_unlock_is_elaborate());
}

void lock_after_fork(void)
{
    record_new_generation();
    for (const struct rebuild *rebuild = rebuilds; rebuild; rebuild = rebuild->outer)
        (void)record_claim(rebuild->region, atomic_load(&rebuild->region->word), STATE_REBUILDING);
    atomic_store(&unlock_signals.quiet, QUIET_FORK);
}
