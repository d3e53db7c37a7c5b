#include "preload/changed.h"

#include <stdatomic.h>

#include "keeper/backend.h"
#include "keeper/large.h"
#include "keeper/marks.h"
#include "keeper/meter.h"
#include "keeper/pool.h"

#define MOST_ASIDE 256
/* A thread that frees more of them is not in its last round of destructors. */
#define MOST_FROM_A_THREAD 4

/* jemalloc's option. It fills a block before the pool can undo anything. */
HIDDEN __attribute__((weak)) extern bool je_opt_junk_free;

static void *_Atomic aside[MOST_ASIDE];
static atomic_bool any_aside;
static THREAD_LOCAL unsigned from_this_thread;

static void erase_marks(void *block)
{
    const size_t size = sallocx(block, 0);
    if (size >= LEAST_MARKED)
        marks_erase(block, size);
}

static bool put_aside(void *block)
{
    for (size_t i = 0; i < MOST_ASIDE; i++) {
        if (atomic_compare_exchange_strong(&aside[i], &(void *){NULL}, block)) {
            atomic_store(&any_aside, true);
            return true;
        }
    }
    return false;
}

void changed_catch_up(void)
{
    if (!atomic_load(&any_aside) || !meter_thread_is_known())
        return;
    atomic_store(&any_aside, false);
    for (size_t i = 0; i < MOST_ASIDE; i++) {
        void *const block = atomic_load(&aside[i]) ? atomic_exchange(&aside[i], NULL) : NULL;
        if (block) {
            erase_marks(block);
            jemalloc_free(block);
        }
    }
}

bool changed_prepare_free(void *block)
{
    if (meter_thread_is_known()) {
        changed_catch_up();
    } else if (pool_has_block(block)) {
        if (!&je_opt_junk_free || !je_opt_junk_free)
            return true;
    } else if (!marks_are_in(block, LARGE_BYTES) || meter_thread_is_ending()) {
        return true;
    } else if (from_this_thread < MOST_FROM_A_THREAD && put_aside(block)) {
        from_this_thread++;
        return false;
    }
    erase_marks(block);
    return true;
}
