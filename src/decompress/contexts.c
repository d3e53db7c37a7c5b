#include "decompress/contexts.h"

#include "os/clock.h"
#include "os/latch.h"

#define BUCKET_BITS 9
#define WAYS 8
/* A catch-up that takes longer has been left by longjmp. */
#define FORK_PATIENCE (2 * SECOND)

/* A word is a context's address with these, or 0. */
#define TAKEN ((uintptr_t)1)
#define BEHIND ((uintptr_t)2)
#define ASIDE ((uintptr_t)4)
#define FLAGS (TAKEN | BEHIND | ASIDE)

static _Alignas(64) _Atomic uintptr_t words[WAYS << BUCKET_BITS];
static struct context contexts[WAYS << BUCKET_BITS];

/* The lock is not held during a catch-up, since the program's allocator may leave that by longjmp.
 */
static pthread_mutex_t sharing_lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_uint shared_count;

static size_t bucket_of(const void *address)
{
    return WAYS * ((uintptr_t)address * UINT64_C(0x9e3779b97f4a7c15) >> (64 - BUCKET_BITS));
}

static bool can_be_held(const void *address)
{
    return address && !((uintptr_t)address & FLAGS);
}

struct context *context_add(const void *address)
{
    const size_t first = bucket_of(address);
    /* The first lap looks for an empty place. */
    for (size_t way = 0; can_be_held(address) && way < (size_t)2 * WAYS; way++) {
        const size_t i = first + way % WAYS;
        uintptr_t word = atomic_load(&words[i]);
        if ((way < WAYS ? word == 0 : !(word & (TAKEN | BEHIND))) &&
            atomic_compare_exchange_strong(&words[i], &word, (uintptr_t)address | TAKEN)) {
            if (word != 0)
                session_end(&contexts[i].session, false);
            return &contexts[i];
        }
    }
    return NULL;
}

struct context *context_take(const void *address)
{
    const size_t first = bucket_of(address);
    for (size_t i = first; can_be_held(address) && i < first + WAYS; i++) {
        uintptr_t word = atomic_load(&words[i]);
        if ((word & ~(BEHIND | ASIDE)) == (uintptr_t)address &&
            atomic_compare_exchange_strong(&words[i], &word, word | TAKEN))
            return &contexts[i];
    }
    return NULL;
}

bool context_is_served(const void *address)
{
    const size_t first = bucket_of(address);
    for (size_t i = first; i < first + WAYS; i++) {
        const uintptr_t word = atomic_load(&words[i]);
        if ((word & ~FLAGS) == (uintptr_t)address)
            return !(word & ASIDE);
    }
    return false;
}

static bool is_behind(const void *address)
{
    const size_t first = bucket_of(address);
    for (size_t i = first; i < first + WAYS; i++) {
        if ((atomic_load(&words[i]) & ~TAKEN) == ((uintptr_t)address | BEHIND))
            return true;
    }
    return false;
}

struct context *context_take_shared(const void *address)
{
    for (unsigned attempt = 0; is_behind(address); attempt++) {
        pthread_mutex_lock(&sharing_lock);
        struct context *const context = context_take(address);
        atomic_fetch_add(&shared_count, context != NULL);
        pthread_mutex_unlock(&sharing_lock);
        if (context) {
            context->is_shared = true;
            return context;
        }
        /* No reader has it. If it is still taken, that is by a call that never returned. */
        if (atomic_load(&shared_count) == 0)
            break;
        back_off(attempt);
    }
    return context_take(address);
}

static void give_up(struct context *context, uintptr_t word)
{
    const bool was_shared = context->is_shared;
    context->is_shared = false;
    /* This pairs with the swap of whoever takes it next. */
    atomic_store_explicit(&words[context - contexts], word, memory_order_release);
    if (was_shared)
        atomic_fetch_sub(&shared_count, 1);
}

void context_put_back(struct context *context)
{
    const uintptr_t address = atomic_load(&words[context - contexts]) & ~FLAGS;
    const enum session_state state = context->session.state;
    give_up(context, address | (state == SESSION_REPLAYING ? BEHIND
                                : state == SESSION_ASIDE   ? ASIDE
                                                           : 0));
}

void context_remove(struct context *context)
{
    session_end(&context->session, false);
    give_up(context, 0);
}

/* One that is still taken was in a call that never returned. */
void context_note_birth(const void *address)
{
    const size_t first = bucket_of(address);
    for (size_t i = first; can_be_held(address) && i < first + WAYS; i++) {
        uintptr_t word = atomic_load(&words[i]);
        if ((word & ~FLAGS) == (uintptr_t)address &&
            atomic_compare_exchange_strong(&words[i], &word, word | TAKEN))
            context_remove(&contexts[i]);
    }
}

static void before_fork(void)
{
    static unsigned given_up_on;
    pthread_mutex_lock(&sharing_lock);
    const uint64_t deadline = clock_coarse() + FORK_PATIENCE;
    for (unsigned attempt = 0;
         atomic_load(&shared_count) > given_up_on && clock_coarse() < deadline; attempt++)
        back_off(attempt);
    given_up_on = atomic_load(&shared_count);
}

static void after_fork(void)
{
    pthread_mutex_unlock(&sharing_lock);
}

__attribute__((constructor)) static void handle_forks(void)
{
    (void)pthread_atfork(before_fork, after_fork, after_fork);
}
