#include "region/record.h"

static _Atomic uint32_t generation;

bool record_claim(purgeable_region *region, uint32_t word, enum state state)
{
    const uint32_t claim = word_with_state(word, state) | (atomic_load(&generation) & WORD_COUNT);
    return atomic_compare_exchange_strong(&region->word, &word, claim);
}

void record_publish(purgeable_region *region, uint32_t word)
{
    if (atomic_exchange(&region->word, word) & WORD_WAITERS)
        futex_wake_all(&region->word);
}

bool record_is_orphaned(uint32_t word)
{
    return (word & WORD_COUNT) != (atomic_load(&generation) & WORD_COUNT);
}

void record_wait(purgeable_region *region, uint32_t word)
{
    if (atomic_compare_exchange_strong(&region->word, &word, word | WORD_WAITERS))
        futex_wait(&region->word, word | WORD_WAITERS);
}

void record_new_generation(void)
{
    atomic_fetch_add(&generation, 1);
}
