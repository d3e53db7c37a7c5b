#include "base/patience.h"

#include "base/settings.h"
#include "os/clock.h"
#include "os/numbers.h"

/* Each level waits eight times as long as the one below: 1 s, 8 s, 64 s and 512 s. */
#define LEVEL_SHIFT 3
#define TOP_LEVEL 3
/* A level is too low if this share of what it offers is taken back. */
#define TOLERATED_SHARE 8
/* After so many waits, the level below is tried again. */
#define WAITS_TO_FORGET 64
#define LATELY (2 * SECOND)

static atomic_bool has_ample_room;
static _Atomic uint64_t longest, longest_at;

void patience_set_ample_room(bool ample)
{
    if (atomic_load(&has_ample_room) != ample)
        atomic_store(&has_ample_room, ample);
}

static unsigned learn(struct patience *patience, uint64_t shortest, uint64_t now)
{
    unsigned level = atomic_load(&patience->level);
    const uint64_t wait = shortest << LEVEL_SHIFT * level;
    const uint64_t age = saturating_sub(now, atomic_load(&patience->changed_at));
    const uint64_t offered = atomic_load(&patience->offered);
    /* Until a level has made offers of its own, what is taken back says nothing of it. */
    if (offered > 0 && atomic_load(&patience->taken_back) > offered / TOLERATED_SHARE &&
        (level == 0 || age >= wait))
        level += level < TOP_LEVEL;
    else if (age >= WAITS_TO_FORGET * wait)
        level -= level > 0;
    else
        return level;
    /* At the lowest level, old offers are forgotten only by halves: they may yet be taken back. */
    atomic_store(&patience->offered, level == 0 ? offered / 2 : 0);
    atomic_store(&patience->taken_back, 0);
    atomic_store(&patience->changed_at, now);
    atomic_store(&patience->level, level);
    return level;
}

uint64_t patience_review(struct patience *patience, uint64_t now)
{
    const uint64_t shortest = setting_duration(SETTING_OFFER_AFTER);
    if (setting_value(SETTING_OFFER_AFTER).form != FORM_AUTO || shortest == NEVER)
        return shortest;
    const unsigned level = learn(patience, shortest, now);
    const uint64_t wait = shortest << (atomic_load(&has_ample_room) ? LEVEL_SHIFT * level : 0);
    if (wait >= patience_longest(now)) {
        atomic_store(&longest, wait);
        atomic_store(&longest_at, now);
    }
    return wait;
}

uint64_t patience_longest(uint64_t now)
{
    return now < atomic_load(&longest_at) + LATELY ? atomic_load(&longest)
                                                   : setting_duration(SETTING_OFFER_AFTER);
}
