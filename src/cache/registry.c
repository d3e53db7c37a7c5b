#include "cache/registry.h"

#include "heap/meta.h"

/* Numbers are reused, because each thread keeps an array of scores by number. */
struct spare_number {
    struct spare_number *next;
    uint32_t number;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static TAILQ_HEAD(, purgeable_cache) caches = TAILQ_HEAD_INITIALIZER(caches);
static struct spare_number *spare_numbers;
static uint32_t highest_number;
static uint64_t serials;

/* Changes under the lock, and is waited on outside it. */
static _Atomic uint32_t deliveries_ended;
/* A callback may fork. Such visits do not nest, and no other kind runs the user's code. */
static THREAD_LOCAL const purgeable_cache *delivering_to;

static uint32_t take_number(void)
{
    struct spare_number *const spare = spare_numbers;
    if (!spare)
        return highest_number + 1 < DOMAIN_LIMIT ? ++highest_number : 0;
    const uint32_t number = spare->number;
    spare_numbers = spare->next;
    meta_free(spare);
    return number;
}

bool registry_add(purgeable_cache *cache)
{
    struct registration *const registration = &cache->registration;
    pthread_mutex_lock(&lock);
    const uint32_t number = take_number();
    if (number) {
        domain_init(&cache->domain, number);
        registration->serial = ++serials;
        pins_sum_scores(number, &registration->hits_before, &registration->misses_before);
        TAILQ_INSERT_TAIL(&caches, cache, registration.link);
    }
    pthread_mutex_unlock(&lock);
    return number != 0;
}

void registry_close(purgeable_cache *cache)
{
    pthread_mutex_lock(&lock);
    cache->registration.closed = true;
    while (cache->registration.deliverers > 0) {
        const uint32_t seen = atomic_load(&deliveries_ended);
        pthread_mutex_unlock(&lock);
        futex_wait(&deliveries_ended, seen);
        pthread_mutex_lock(&lock);
    }
    pthread_mutex_unlock(&lock);
}

/* With no visitor, nobody else can be in an abandoned cache. */
static void free_if_unused(purgeable_cache *cache)
{
    bool unused = cache->registration.abandoned && cache->registration.visitors == 0;
    for (unsigned i = 0; unused && i < stripes_count(&cache->stripes); i++)
        unused = !stripe_has_retired(cache->stripes.all[i]);
    if (!unused)
        return;
    TAILQ_REMOVE(&caches, cache, registration.link);
    struct spare_number *const spare = meta_alloc(sizeof *spare);
    if (spare) {
        *spare = (struct spare_number){spare_numbers, cache->domain.number};
        spare_numbers = spare;
    }
    inflight_free(&cache->inflight);
    stripes_free(&cache->stripes);
    directory_free(&cache->directory);
    meta_free(cache);
}

void registry_abandon(purgeable_cache *cache)
{
    pthread_mutex_lock(&lock);
    cache->registration.abandoned = true;
    free_if_unused(cache);
    pthread_mutex_unlock(&lock);
}

struct walk {
    enum visit kind;
    purgeable_cache *visited;
};

/* Under the lock. Returns the next cache. */
static purgeable_cache *end_visit(struct walk *walk)
{
    purgeable_cache *const cache = walk->visited;
    purgeable_cache *const next = TAILQ_NEXT(cache, registration.link);
    walk->visited = NULL;
    cache->registration.visitors--;
    if (walk->kind == VISIT_TO_DELIVER) {
        delivering_to = NULL;
        if (--cache->registration.deliverers == 0 && cache->registration.closed) {
            atomic_fetch_add(&deliveries_ended, 1);
            futex_wake_all(&deliveries_ended);
        }
    }
    free_if_unused(cache);
    return next;
}

static void end_visit_if_unwinding(struct walk *walk)
{
    if (!walk->visited)
        return;
    pthread_mutex_lock(&lock);
    (void)end_visit(walk);
    pthread_mutex_unlock(&lock);
}

void registry_each(enum visit kind, void (*visit)(purgeable_cache *cache, void *context),
                   void *context)
{
    __attribute__((cleanup(end_visit_if_unwinding))) struct walk walk = {.kind = kind};
    pthread_mutex_lock(&lock);
    for (purgeable_cache *cache = TAILQ_FIRST(&caches); cache;) {
        if (cache->registration.closed && kind != VISIT_ALL) {
            cache = TAILQ_NEXT(cache, registration.link);
            continue;
        }
        walk.visited = cache;
        cache->registration.visitors++;
        if (kind == VISIT_TO_DELIVER) {
            cache->registration.deliverers++;
            delivering_to = cache;
        }
        pthread_mutex_unlock(&lock);
        visit(cache, context);
        pthread_mutex_lock(&lock);
        cache = end_visit(&walk);
    }
    pthread_mutex_unlock(&lock);
}

/* A bucket of the index or of the builds is locked only under a stripe, and so is free here. */
void registry_fork(enum fork_phase phase, void (*repair)(purgeable_cache *cache))
{
    purgeable_cache *cache;
    if (phase == FORK_PREPARE)
        pthread_mutex_lock(&lock);
    TAILQ_FOREACH(cache, &caches, registration.link)
    {
        (phase == FORK_PREPARE ? stripes_lock_all : stripes_unlock_all)(&cache->stripes);
        directory_fork(&cache->directory, phase);
    }
    pins_fork(phase);
    for (cache = TAILQ_FIRST(&caches); cache && phase == FORK_CHILD;
         cache = TAILQ_NEXT(cache, registration.link)) {
        cache->registration.visitors = cache->registration.deliverers = delivering_to == cache;
        repair(cache);
    }
    if (phase != FORK_PREPARE)
        pthread_mutex_unlock(&lock);
}
