#include "decompress/contexts.h"

#include <unistd.h>

#include "os/latch.h"

#define BUCKET_BITS 9
#define WAYS 8

/* A word is a context's address with these, or 0. */
#define TAKEN ((uintptr_t)1)
#define BEHIND ((uintptr_t)2)
#define ASIDE ((uintptr_t)4)
#define FLAGS (TAKEN | BEHIND | ASIDE)
/* No session is both behind and aside. */
#define WITH_READER FLAGS

static _Alignas(64) _Atomic uintptr_t words[WAYS << BUCKET_BITS];
static struct context contexts[WAYS << BUCKET_BITS];

/* The process of each one's reader. */
static _Atomic uint64_t readers[WAYS << BUCKET_BITS];
static THREAD_LOCAL const struct context *being_read;

static atomic_uint forks;

/* An older fork handler runs before the count goes up, and a child may have its parent's pid. */
static uint64_t this_process(void)
{
    return (uint64_t)atomic_load(&forks) << 32 | (uint32_t)getpid();
}

static void count_fork(void)
{
    atomic_fetch_add(&forks, 1);
}

__attribute__((constructor)) static void count_forks(void)
{
    (void)pthread_atfork(NULL, NULL, count_fork);
}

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
            return (word & BEHIND) || !(word & ASIDE);
    }
    return false;
}

#define NOWHERE SIZE_MAX

static size_t find(const void *address, uintptr_t flags)
{
    const size_t first = bucket_of(address);
    for (size_t i = first; can_be_held(address) && i < first + WAYS; i++) {
        if (atomic_load(&words[i]) == ((uintptr_t)address | flags))
            return i;
    }
    return NOWHERE;
}

struct context *context_take_to_read(const void *address)
{
    const size_t i = find(address, BEHIND);
    if (i == NOWHERE)
        return context_take(address);
    uintptr_t word = (uintptr_t)address | BEHIND;
    atomic_store(&readers[i], this_process());
    if (!atomic_compare_exchange_strong(&words[i], &word, word | WITH_READER))
        return NULL;
    being_read = &contexts[i];
    return &contexts[i];
}

static size_t find_with_other_reader(const void *address)
{
    const size_t i = find(address, WITH_READER);
    return i != NOWHERE && being_read != &contexts[i] ? i : NOWHERE;
}

bool context_has_reader(const void *address)
{
    return find_with_other_reader(address) != NOWHERE;
}

struct context *context_await_reader(const void *address)
{
    uint64_t own = 0;
    size_t i;
    for (unsigned attempt = 0; (i = find_with_other_reader(address)) != NOWHERE; attempt++) {
        own = own ? own : this_process();
        if (atomic_exchange(&readers[i], own) != own) {
            being_read = &contexts[i];
            return &contexts[i];
        }
        back_off(attempt);
    }
    return NULL;
}

static void give_up(struct context *context, uintptr_t word)
{
    if (being_read == context)
        being_read = NULL;
    /* This pairs with the swap of whoever takes it next. */
    atomic_store_explicit(&words[context - contexts], word, memory_order_release);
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
