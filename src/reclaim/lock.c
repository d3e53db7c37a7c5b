#include "reclaim/lock.h"

#include <errno.h>

#include "base/depth.h"
#include "os/clock.h"

/* About what it takes to wake a thread. */
#define HANDOVER (100 * MICROSECOND)

static _Alignas(64) pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_uint contenders;
static _Atomic uint32_t looks; /* Changes under the lock, and is waited on outside it. */

bool reclaim_try_lock(int *saved)
{
    *saved = errno;
    library_depth++;
    const bool entered = pthread_mutex_trylock(&lock) == 0;
    library_depth -= !entered;
    return entered;
}

int reclaim_lock(void)
{
    int saved;
    if (!reclaim_try_lock(&saved)) {
        library_depth++;
        atomic_fetch_add(&contenders, 1);
        pthread_mutex_lock(&lock);
        atomic_fetch_sub(&contenders, 1);
    }
    return saved;
}

bool reclaim_lock_from_malloc(int *saved)
{
    *saved = errno;
    const struct timespec deadline = clock_timespec(clock_read(CLOCK_REALTIME) + 250 * MILLISECOND);
    library_depth++;
    atomic_fetch_add(&contenders, 1);
    const bool entered = pthread_mutex_timedlock(&lock, &deadline) == 0;
    atomic_fetch_sub(&contenders, 1);
    library_depth -= !entered;
    return entered;
}

void reclaim_unlock(int saved)
{
    pthread_mutex_unlock(&lock);
    library_depth--;
    errno = saved;
}

bool reclaim_lock_or_share(int *saved)
{
    bool entered = false;
    atomic_fetch_add(&contenders, 1);
    const uint32_t seen = atomic_load(&looks);
    while (atomic_load(&looks) == seen && !(entered = reclaim_try_lock(saved)))
        futex_wait_for(&looks, seen, MILLISECOND);
    atomic_fetch_sub(&contenders, 1);
    return entered;
}

void reclaim_lock_note_look(void)
{
    atomic_fetch_add(&looks, 1);
    if (atomic_load(&contenders) > 0)
        futex_wake_all(&looks);
}

uint64_t reclaim_lock_handover(void)
{
    return atomic_load(&contenders) > 0 ? HANDOVER : 0;
}

void reclaim_lock_fork(enum fork_phase phase)
{
    if (phase == FORK_CHILD)
        atomic_store(&contenders, 0);
    mutex_fork(&lock, phase);
}
