#include "keeper/allowance.h"

#include "control/shim.h"
#include "keeper/arenas.h"
#include "keeper/pool.h"
#include "os/clock.h"

#define MOST_HOLES (8 * MIB)
#define MOST_LEARNT_FROM_SMALL (12 * MIB)
/* 32 MiB, and any padding. */
#define LARGEST_RECURRING (33 * MIB)
#define REGRET_LASTS (2 * SECOND)

static _Atomic uint64_t learnt, recurring_size;
static _Atomic uint64_t returned, returned_at;

uint64_t allowance_excess(uint64_t allowance)
{
    if (allowance == UNLIMITED)
        return 0;
    const struct arena_totals totals = arenas_total();
    if (allowance == ALLOWANCE_LIKE_GLIBCS)
        allowance = LEAST_ALLOWANCE + atomic_load(&learnt) +
                    min_u64(totals.active / HOLE_SHARE, MOST_HOLES);
    return saturating_sub(pool_kept() + totals.kept, allowance);
}

static uint64_t most_learnt(void)
{
    return max_u64(MOST_LEARNT_FROM_SMALL, 2 * allowance_recurring_size());
}

void allowance_note_returned(uint64_t bytes)
{
    if (bytes == 0)
        return;
    atomic_store(&returned, min_u64(atomic_load(&returned) + bytes, most_learnt()));
    atomic_store(&returned_at, clock_coarse());
}

void allowance_note_taken(uint64_t bytes)
{
    const uint64_t lately = atomic_load(&returned);
    if (lately == 0)
        return;
    const bool recent = clock_coarse() - atomic_load(&returned_at) < REGRET_LASTS;
    const uint64_t regretted = recent ? min_u64(lately, bytes) : 0;
    atomic_store(&returned, recent ? lately - regretted : 0);
    atomic_store(&learnt, min_u64(atomic_load(&learnt) + regretted, most_learnt()));
}

bool allowance_note_freed(uint64_t size)
{
    if (size <= LARGEST_RECURRING && size > allowance_recurring_size())
        atomic_store(&recurring_size, size);
    return size <= LARGEST_RECURRING;
}

uint64_t allowance_recurring_size(void)
{
    return atomic_load(&recurring_size);
}

void allowance_forget(void)
{
    atomic_store(&learnt, 0);
    atomic_store(&returned, 0);
}
