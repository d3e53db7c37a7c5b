#include "reclaim/source.h"

#include <assert.h>

#include "base/settings.h"
#include "os/clock.h"
#include "os/numbers.h"

/* Regions and caches. */
#define SOURCE_LIMIT 2

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static const struct reclaim_source *_Atomic sources[SOURCE_LIMIT + 1];
static void (*observer)(bool any); /* Under the lock. */

static _Alignas(64) _Atomic uint64_t pending;
static _Atomic uint64_t settled;

/* Where the source is, or else the first empty place. */
static size_t place_of(const struct reclaim_source *source)
{
    size_t index = 0;
    while (source_at(index) && source_at(index) != source)
        index++;
    return index;
}

bool source_is_registered(const struct reclaim_source *source)
{
    return source_at(place_of(source)) == source;
}

void source_register(const struct reclaim_source *source)
{
    if (source_is_registered(source))
        return;
    pthread_mutex_lock(&lock);
    const size_t index = place_of(source);
    assert(index < SOURCE_LIMIT);
    if (observer)
        observer(true);
    atomic_store(&sources[index], source);
    pthread_mutex_unlock(&lock);
}

void source_observe(void (*new_observer)(bool any))
{
    pthread_mutex_lock(&lock);
    observer = new_observer;
    observer(source_at(0) != NULL);
    pthread_mutex_unlock(&lock);
}

const struct reclaim_source *source_at(size_t index)
{
    return atomic_load(&sources[index]);
}

struct census source_census(void)
{
    struct census census = {0};
    for (size_t i = 0; source_at(i); i++)
        source_at(i)->census(&census);
    return census;
}

uint64_t source_holds(void)
{
    uint64_t holds = 0;
    for (size_t i = 0; source_at(i); i++)
        holds += source_at(i)->holds ? source_at(i)->holds() : 0;
    return holds;
}

struct offer_plan source_plan_offer(const struct offer_terms *terms, struct patience *patience)
{
    if (terms->everything)
        return (struct offer_plan){.idle_since = NEVER};
    const uint64_t wait = patience_review(patience, terms->now);
    return (struct offer_plan){saturating_sub(terms->now, saturating_add(wait, terms->slack)),
                               wait > setting_duration(SETTING_OFFER_AFTER) ? wait / 8 : 0};
}

void source_add_pending(uint64_t bytes)
{
    atomic_fetch_add(&pending, bytes);
    if ((int64_t)bytes < 0)
        atomic_fetch_sub(&settled, bytes);
}

uint64_t source_settled(void)
{
    return atomic_load(&settled);
}

uint64_t source_pending(void)
{
    return atomic_load(&pending);
}

enum hindrance source_settle(void)
{
    enum hindrance worst = HINDRANCE_NONE;
    for (size_t i = 0; source_at(i); i++) {
        const enum hindrance found = source_at(i)->settle ? source_at(i)->settle() : HINDRANCE_NONE;
        worst = found > worst ? found : worst;
    }
    return worst;
}

void source_fork(enum fork_phase phase)
{
    if (phase == FORK_CHILD)
        atomic_store(&pending, 0);
    if (phase == FORK_PREPARE)
        pthread_mutex_lock(&lock);
    for (size_t i = 0; source_at(i); i++) {
        if (source_at(i)->fork)
            source_at(i)->fork(phase);
    }
    if (phase != FORK_PREPARE)
        pthread_mutex_unlock(&lock);
}
