/* Settings, counters, and reclaim on request. purgeable(7) lists the names. */
#ifndef PURGEABLE_CONTROL_H
#define PURGEABLE_CONTROL_H

#include <purgeable/api.h>

#ifdef __cplusplus
extern "C" {
#endif

/*
 * Changes a setting, as in ("rss_threshold", "512M"). An unknown name or a bad value gets one line
 * in the log and fails with EINVAL, and the setting stays as it was.
 */
PURGEABLE_API int purgeable_configure(const char *name, const char *value);

/*
 * Writes a setting's value to `buffer` as text that purgeable_configure accepts. Fails with EINVAL
 * for an unknown name, or ERANGE if `size` is too small.
 */
PURGEABLE_API int purgeable_setting(const char *name, char *buffer, size_t size);

/* The name of setting number `index`, a static string, or NULL past the last. */
PURGEABLE_API const char *purgeable_setting_name(size_t index);

/* Reads a counter, such as "rss_bytes". Fails with EINVAL for an unknown name. */
PURGEABLE_API int purgeable_stat(const char *name, uint64_t *value);

/* The name of counter number `index`, a static string, or NULL past the last. */
PURGEABLE_API const char *purgeable_stat_name(size_t index);

/*
 * Frees at least `bytes` now if it can (SIZE_MAX: all it can): freed heap pages first, then
 * unlocked memory, least valuable first. Returns the bytes freed, counting a region at its size in
 * whole pages.
 */
PURGEABLE_API size_t purgeable_reclaim(size_t bytes);

/* Lets the kernel drop all unlocked memory when it needs to. Returns the bytes newly offered. */
PURGEABLE_API size_t purgeable_offer(void);

typedef enum purgeable_pressure {
    PURGEABLE_PRESSURE_THRESHOLD = 0, /* RSS crossed rss_threshold. */
    PURGEABLE_PRESSURE_SYSTEM = 1,    /* The cgroup or the machine is short of memory. */
    PURGEABLE_PRESSURE_EVENT = 2,     /* The kernel or the service manager reported pressure. */
    PURGEABLE_PRESSURE_FAILURE = 3    /* An allocation was refused. */
} purgeable_pressure;

/* `shortfall` is the number of bytes that the library wanted to free and could not; often 0. */
typedef void purgeable_pressure_callback(purgeable_pressure cause, size_t shortfall, void *context);

/*
 * Has `callback` called after the library reclaims under pressure, so that the program can free
 * what only it knows about. Reclaims in quick succession may share a call. It runs on a thread of
 * the library or inside a purgeable_* call that allocates, never inside plain malloc, and never on
 * two threads at once. Fails with EINVAL if `callback` is NULL, or ENOMEM.
 */
PURGEABLE_API int purgeable_add_pressure_callback(purgeable_pressure_callback *callback,
                                                  void *context);

/*
 * Undoes one add with the same arguments, and waits for that callback if another thread is running
 * it. Fails with ENOENT.
 */
PURGEABLE_API int purgeable_remove_pressure_callback(purgeable_pressure_callback *callback,
                                                     void *context);

/* The library's version, such as "1.0.0": a static string. */
PURGEABLE_API const char *purgeable_version(void);

#ifdef __cplusplus
}
#endif

#endif
