/* Waiting on a word, and carrying a mutex across fork. */
#ifndef OS_SYNC_H
#define OS_SYNC_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#if defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define UNDER_THREAD_SANITIZER
#endif
#elif defined(__SANITIZE_THREAD__)
#define UNDER_THREAD_SANITIZER
#endif

/* Static TLS costs no call and never allocates. glibc sets 144 bytes of it aside for a library
 * that dlopen may load, and libpurgeable.so stays within that. */
#define THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

/* Sleeps while `*word` is `expected`. It may return early. Keeps errno; no cancellation point. */
void futex_wait(const _Atomic uint32_t *word, uint32_t expected);
void futex_wait_for(const _Atomic uint32_t *word, uint32_t expected, uint64_t nanoseconds);
void futex_wake_all(const _Atomic uint32_t *word);
void futex_wake_one(const _Atomic uint32_t *word);

/* False if the word has another value, or is not mapped. Any address will do. Keeps errno. */
bool futex_may_hold(const _Atomic uint32_t *word, uint32_t value);

enum fork_phase {
    FORK_PREPARE,
    FORK_PARENT,
    FORK_CHILD
};

/* Takes the mutex before a fork, and lets go of it afterwards in both processes. */
static inline void mutex_fork(pthread_mutex_t *mutex, enum fork_phase phase)
{
    if (phase == FORK_PREPARE)
        pthread_mutex_lock(mutex);
    else
        pthread_mutex_unlock(mutex);
}

#endif
