/*
 * Calls that go wrong because of a thread that the program does not know of. The library's threads
 * leave for the length of the call, and the new ones inherit whatever it has changed. The
 * decompression cache has this file too, since it brings the threads to programs that have no shim.
 */
#include <errno.h>
#include <grp.h>
#include <sched.h>
#include <unistd.h>

#include "control/shim.h"
#include "preload/symbols.h"

__attribute__((constructor)) static void find_next(void)
{
    const int saved = errno;
    symbols_resolve(FIRST_OF_PRIVILEGES);
    errno = saved;
}

/*
 * Most namespaces can be changed for one thread, and ours should not follow it there. So these are
 * tried first: the kernel changes nothing if it wants the process to have a single thread.
 */
#define RETRIED_ALONE(name, symbol, parameters, ...)                                               \
    EXPORT int name parameters                                                                     \
    {                                                                                              \
        const int saved = errno;                                                                   \
        int result = CALL(name, symbol)(__VA_ARGS__);                                              \
        if (result != 0 && (errno == EINVAL || errno == EUSERS) &&                                 \
            purgeable_shim_step_aside(OCCASION_ALONE)) {                                           \
            errno = saved;                                                                         \
            result = CALL(name, symbol)(__VA_ARGS__);                                              \
            purgeable_shim_come_back();                                                            \
        }                                                                                          \
        return result;                                                                             \
    }

RETRIED_ALONE(unshare, NEXT_UNSHARE, (int flags), flags)
RETRIED_ALONE(setns, NEXT_SETNS, (int descriptor, int type), descriptor, type)

/* Our threads must not keep capabilities that the call has taken from the program. */
static int after_change(int result)
{
    if (result == 0 && purgeable_shim_step_aside(OCCASION_GAVE_UP))
        purgeable_shim_come_back();
    return result;
}

/*
 * glibc repeats a set-id call on every thread, and aborts if it fails on some and not on others, as
 * it does if their capabilities differ.
 */
#define MADE_ALONE(name, symbol, parameters, ...)                                                  \
    EXPORT int name parameters                                                                     \
    {                                                                                              \
        const bool stepped_aside = purgeable_shim_step_aside(OCCASION_SET_ID);                     \
        const int result = CALL(name, symbol)(__VA_ARGS__);                                        \
        if (stepped_aside)                                                                         \
            purgeable_shim_come_back();                                                            \
        return after_change(result);                                                               \
    }

MADE_ALONE(setuid, NEXT_SETUID, (uid_t id), id)
MADE_ALONE(setgid, NEXT_SETGID, (gid_t id), id)
MADE_ALONE(seteuid, NEXT_SETEUID, (uid_t id), id)
MADE_ALONE(setegid, NEXT_SETEGID, (gid_t id), id)
MADE_ALONE(setreuid, NEXT_SETREUID, (uid_t real, uid_t effective), real, effective)
MADE_ALONE(setregid, NEXT_SETREGID, (gid_t real, gid_t effective), real, effective)
MADE_ALONE(setresuid, NEXT_SETRESUID, (uid_t real, uid_t effective, uid_t saved), real, effective,
           saved)
MADE_ALONE(setresgid, NEXT_SETRESGID, (gid_t real, gid_t effective, gid_t saved), real, effective,
           saved)
MADE_ALONE(setgroups, NEXT_SETGROUPS, (size_t count, const gid_t *groups), count, groups)
MADE_ALONE(initgroups, NEXT_INITGROUPS, (const char *user, gid_t group), user, group)

/* glibc has it, and declares it nowhere. */
EXPORT int capset(void *header, const void *data);

int capset(void *header, const void *data)
{
    return after_change(CALL(capset, NEXT_CAPSET)(header, data));
}
