#include "base/counters.h"

#include <stdatomic.h>

static _Atomic uint64_t counters[COUNTER_COUNT];

void counter_add(enum counter counter, uint64_t amount)
{
    atomic_fetch_add(&counters[counter], amount);
}

uint64_t counter_read(enum counter counter)
{
    return atomic_load(&counters[counter]);
}
