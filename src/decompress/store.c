#include "decompress/store.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <unwind.h>

#include "control/decompress.h"
#include "control/shim.h"
#include "os/clock.h"
#include "os/signals.h"

#define READING_LASTS (20 * MILLISECOND)
/* At an address limit, plain mappings fail unseen, and so does the heap without the shim. */
#define ADDRESS_SHARE 16
#define MOST_INHERITED (8 * MIB)

static purgeable_cache *_Atomic cache;
static _Atomic uint64_t spare_room, whole_room, read_at;
static _Atomic uint64_t most_stored; /* 0 is no limit. */

/* Other libraries' constructors may decompress before the library has read its settings. */
static atomic_bool has_started;

/* No call of a codec is a cancellation point. */
static bool enter(int *cancel_state)
{
    return atomic_load(&has_started) && purgeable_shim_enter() &&
           pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, cancel_state) == 0;
}

static void leave(int cancel_state)
{
    purgeable_shim_leave();
    (void)pthread_setcancelstate(cancel_state, NULL);
}

struct visit {
    int cancel_state;
    sigset_t mask;
};

/* For work that takes locks, on which a signal handler that forks or exits would hang. */
static bool enter_unsignalled(struct visit *visit, bool has_one_thread)
{
    sigset_t deferred;
    signals_fill_deferrable(&deferred);
    if (!has_one_thread)
        signals_remove_stoppers(&deferred);
    if (!enter(&visit->cancel_state))
        return false;
    sigemptyset(&visit->mask);
    pthread_sigmask(SIG_BLOCK, &deferred, &visit->mask);
    return true;
}

static void leave_and_resume(const struct visit *visit)
{
    leave(visit->cancel_state);
    pthread_sigmask(SIG_SETMASK, &visit->mask, NULL);
}

static uint64_t stored_bytes(void)
{
    uint64_t bytes = 0;
    if (store_exists())
        (void)purgeable_cache_stat(atomic_load(&cache), "memory_bytes", &bytes);
    return bytes;
}

/*
 * A child has no thread until it decompresses, which it may never do. Nothing could then drop what
 * it has inherited, and the parent would free nothing by dropping its own.
 */
static void after_fork_in_child(void)
{
    const int saved = errno;
    struct visit visit;
    if (!store_exists() || !enter_unsignalled(&visit, true))
        return;
    if (stored_bytes() > MOST_INHERITED)
        purgeable_shim_drop(atomic_load(&cache));
    atomic_store(&read_at, 0);
    leave_and_resume(&visit);
    errno = saved;
}

__attribute__((constructor)) static void start(void)
{
    (void)pthread_atfork(NULL, NULL, after_fork_in_child);
    atomic_store(&has_started, true);
}

bool store_is_allowed(void)
{
    return purgeable_shim_terms().calls != CALLS_JEMALLOCS;
}

bool store_exists(void)
{
    return atomic_load(&cache) != NULL;
}

bool store_get(uint64_t key, purgeable_ref *ref)
{
    int cancel_state;
    if (!store_exists() || !enter(&cancel_state))
        return false;
    const bool found = purgeable_cache_get(atomic_load(&cache), &key, sizeof key, ref);
    leave(cancel_state);
    return found;
}

static _Unwind_Reason_Code note_frame(struct _Unwind_Context *frame, void *is_interrupted)
{
    (void)_Unwind_GetIPInfo(frame, is_interrupted);
    return *(const int *)is_interrupted ? _URC_END_OF_STACK : _URC_NO_REASON;
}

/* A handler runs with its signal blocked, so most threads are spared the walk. */
static bool is_in_signal_handler(const sigset_t *blocked)
{
    int is_interrupted = 0;
    if (!sigisemptyset(blocked))
        (void)_Unwind_Backtrace(note_frame, &is_interrupted);
    return is_interrupted;
}

/* Starting the thread calls malloc, which a signal may have interrupted. */
static bool create(const struct visit *visit)
{
    if (is_in_signal_handler(&visit->mask))
        return false;
    purgeable_cache *none = NULL, *const created = purgeable_cache_create("decompression");
    if (!atomic_compare_exchange_strong(&cache, &none, created))
        purgeable_cache_destroy(created);
    return store_exists();
}

static bool write_out(purgeable_build *build, const void *key, size_t key_size, void *context)
{
    (void)key;
    (void)key_size;
    const struct draft *const draft = context;
    const size_t size = sizeof(struct transcript) + draft_size(draft);
    struct transcript *const transcript = purgeable_build_reserve(build, size, size);
    if (!transcript)
        return false;
    *transcript = (struct transcript){draft->origin, draft->nanoseconds, draft_size(draft)};
    if (draft->size > 0)
        memcpy(transcript->steps, draft->steps, draft->size);
    if (draft->last_call)
        step_write(transcript->steps + draft->size, draft->last_call, draft->last_answer);
    purgeable_build_set_time(build, draft->nanoseconds);
    return true;
}

void store_put(uint64_t key, const struct draft *draft)
{
    static _Atomic uint64_t limit_set;
    struct visit visit;
    if (!enter_unsignalled(&visit, false))
        return;
    if (store_exists() || create(&visit)) {
        const uint64_t limit = atomic_load(&most_stored);
        if (atomic_load(&limit_set) != limit) {
            atomic_store(&limit_set, limit);
            purgeable_cache_set_cost_limit(atomic_load(&cache), limit);
        }
        (void)purgeable_cache_put_built(atomic_load(&cache), &key, sizeof key, write_out,
                                        (void *)draft);
    }
    leave_and_resume(&visit);
}

static void read_room(void)
{
    const uint64_t now = clock_coarse();
    struct visit visit;
    if (now < atomic_load(&read_at) + READING_LASTS || !enter_unsignalled(&visit, false))
        return;
    const uint64_t own = stored_bytes();
    const struct shim_room room = purgeable_shim_room();
    const uint64_t share = room.address_limit / ADDRESS_SHARE;
    atomic_store(&most_stored, room.address_limit == UNLIMITED ? 0 : share);
    atomic_store(&spare_room,
                 min_u64(saturating_sub(room.target, room.used), saturating_sub(share, own)));
    atomic_store(&whole_room,
                 min_u64(saturating_sub(room.threshold, saturating_sub(room.used, own)), share));
    atomic_store(&read_at, now);
    leave_and_resume(&visit);
}

uint64_t store_spare_room(void)
{
    read_room();
    return atomic_load(&spare_room);
}

uint64_t store_whole_room(void)
{
    read_room();
    return atomic_load(&whole_room);
}
