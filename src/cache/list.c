#include "cache/list.h"

#include "cache/build.h"
#include "cache/directory.h"
#include "cache/notice.h"
#include "heap/meta.h"
#include "heap/span.h"
#include "reclaim/callbacks.h"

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
static _Atomic uint32_t visits_ended;
static THREAD_LOCAL const purgeable_cache *visiting;

bool list_add(purgeable_cache *cache)
{
    pthread_mutex_lock(&lock);
    struct spare_number *const spare = spare_numbers;
    if (spare) {
        cache->number = spare->number;
        spare_numbers = spare->next;
        meta_free(spare);
    } else if (highest_number + 1 < CACHE_NUMBER_LIMIT) {
        cache->number = ++highest_number;
    }
    const bool added = cache->number != 0;
    if (added) {
        cache->serial = ++serials;
        pins_sum_scores(cache->number, &cache->hits_before, &cache->misses_before);
        TAILQ_INSERT_TAIL(&caches, cache, link);
    }
    pthread_mutex_unlock(&lock);
    return added;
}

void list_close(purgeable_cache *cache)
{
    pthread_mutex_lock(&lock);
    cache->closed = true;
    while (cache->visitors > 0) {
        const uint32_t seen = atomic_load(&visits_ended);
        pthread_mutex_unlock(&lock);
        futex_wait(&visits_ended, seen);
        pthread_mutex_lock(&lock);
    }
    pthread_mutex_unlock(&lock);
}

static void free_if_unused(purgeable_cache *cache)
{
    cache_lock(cache);
    directory_collect(cache, true);
    const bool unused = TAILQ_EMPTY(&cache->retired) && !cache->garbage.newest;
    cache_unlock_quietly(cache);
    if (!unused)
        return;
    TAILQ_REMOVE(&caches, cache, link);
    struct spare_number *const spare = meta_alloc(sizeof *spare);
    if (spare) {
        *spare = (struct spare_number){spare_numbers, cache->number};
        spare_numbers = spare;
    }
    meta_free(cache);
}

void list_abandon(purgeable_cache *cache)
{
    pthread_mutex_lock(&lock);
    cache->abandoned = true;
    free_if_unused(cache);
    pthread_mutex_unlock(&lock);
}

void list_each(void (*visit)(purgeable_cache *cache, void *context), void *context)
{
    pthread_mutex_lock(&lock);
    purgeable_cache *next;
    for (purgeable_cache *cache = TAILQ_FIRST(&caches); cache; cache = next) {
        next = TAILQ_NEXT(cache, link);
        cache_lock(cache);
        visit(cache, context);
        if (notices_are_waiting(cache) && !cache->closed)
            callbacks_request();
        cache_unlock_quietly(cache);
        if (cache->abandoned)
            free_if_unused(cache);
    }
    pthread_mutex_unlock(&lock);
}

void list_deliver(void)
{
    pthread_mutex_lock(&lock);
    for (purgeable_cache *cache = TAILQ_FIRST(&caches); cache; cache = TAILQ_NEXT(cache, link)) {
        if (cache->closed)
            continue;
        cache->visitors++;
        visiting = cache;
        pthread_mutex_unlock(&lock);

        cache_lock(cache);
        if (notices_are_waiting(cache)) {
            notices_deliver(cache);
            directory_collect(cache, true);
        }
        cache_unlock_quietly(cache);

        pthread_mutex_lock(&lock);
        visiting = NULL;
        if (--cache->visitors == 0 && cache->closed) {
            atomic_fetch_add(&visits_ended, 1);
            futex_wake_all(&visits_ended);
        }
    }
    pthread_mutex_unlock(&lock);
    /* The reclaimer has counted on this memory leaving RSS. */
    (void)span_purge();
}

void list_fork(enum fork_phase phase)
{
    if (phase == FORK_PREPARE)
        pthread_mutex_lock(&lock);
    for (purgeable_cache *cache = TAILQ_FIRST(&caches); cache; cache = TAILQ_NEXT(cache, link)) {
        if (phase == FORK_CHILD) {
            cache->visitors = visiting == cache;
            builds_after_fork(cache);
        }
        if (phase == FORK_PREPARE)
            cache_lock(cache);
        else
            cache_unlock_quietly(cache);
    }
    pins_fork(phase);
    if (phase != FORK_PREPARE)
        pthread_mutex_unlock(&lock);
}
