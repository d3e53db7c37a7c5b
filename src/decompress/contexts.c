#include "decompress/contexts.h"

#define BUCKET_BITS 9
#define WAYS 8

/* A word is a context's address with these, or 0. */
#define TAKEN ((uintptr_t)1)
#define BEHIND ((uintptr_t)2)
#define FLAGS (TAKEN | BEHIND)

static _Alignas(64) _Atomic uintptr_t words[WAYS << BUCKET_BITS];
static struct context contexts[WAYS << BUCKET_BITS];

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
        if ((way < WAYS ? word == 0 : !(word & FLAGS)) &&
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
        if ((word & ~BEHIND) == (uintptr_t)address &&
            atomic_compare_exchange_strong(&words[i], &word, word | TAKEN))
            return &contexts[i];
    }
    return NULL;
}

void context_put_back(struct context *context)
{
    _Atomic uintptr_t *const word = &words[context - contexts];
    const uintptr_t behind = context->session.state == SESSION_REPLAYING ? BEHIND : 0;
    /* This pairs with the swap of whoever takes it next. */
    atomic_store_explicit(word, (atomic_load(word) & ~FLAGS) | behind, memory_order_release);
}

void context_remove(struct context *context)
{
    session_end(&context->session, false);
    atomic_store(&words[context - contexts], 0);
}

void context_forget(const void *address)
{
    struct context *const context = context_take(address);
    if (context)
        context_remove(context);
}

bool context_is_behind(const void *address)
{
    const size_t first = bucket_of(address);
    for (size_t i = first; i < first + WAYS; i++) {
        if ((atomic_load(&words[i]) & ~TAKEN) == ((uintptr_t)address | BEHIND))
            return true;
    }
    return false;
}
