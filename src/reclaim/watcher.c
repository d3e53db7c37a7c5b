#include "reclaim/watcher.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/environment.h"
#include "base/log.h"
#include "os/clock.h"
#include "os/latch.h"
#include "os/numbers.h"
#include "os/pressure.h"
#include "reclaim/reclaim.h"
#include "reclaim/thread.h"

/* Closing a PSI trigger holds up exit for an RCU grace period, which short runs would feel. */
#define TRIGGER_DELAY (3 * SECOND)
/* A watcher that cannot be woken must notice new settings by itself. */
#define UNWAKEABLE_SLEEP (50 * MILLISECOND)

enum {
    BELL,
    PRESSURE,
    GUEST,
    WAIT_COUNT = GUEST + GUEST_DESCRIPTORS
};

struct watcher {
    struct pollfd waits[WAIT_COUNT];
    int bell_writer;
    uint64_t started;
    bool pressure_tried;
};

static const struct watcher_guest *guest;

/*
 * The watcher's pipe is in no other thread's table, so they reach it through /proc. This is the
 * thread's id above the descriptor, or 0.
 */
static _Atomic uint64_t bell_address;

void watcher_set_guest(const struct watcher_guest *new_guest)
{
    guest = new_guest;
}

void watcher_forget(void)
{
    atomic_store(&bell_address, 0);
}

static bool ring(uint64_t address)
{
    char path[64];
    (void)snprintf(path, sizeof path, "/proc/self/task/%u/fd/%u", (unsigned)(address >> 32),
                   (unsigned)address);
    /* Being a reader too, this end cannot get SIGPIPE if the watcher leaves meanwhile. */
    const int descriptor = open(path, O_RDWR | O_CLOEXEC | O_NONBLOCK);
    if (descriptor < 0)
        return false;
    const bool rung = write(descriptor, "", 1) == 1;
    close(descriptor);
    return rung;
}

void watcher_wake(void)
{
    const int saved = errno;
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    const uint64_t address = atomic_load(&bell_address);
    if (address)
        (void)ring(address);
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved;
}

static void open_bell(struct watcher *watcher)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) != 0)
        return;
    watcher->waits[BELL] = (struct pollfd){.fd = ends[0], .events = POLLIN};
    watcher->bell_writer = ends[1];
    const uint64_t address = (uint64_t)gettid() << 32 | (uint64_t)ends[1];
    if (ring(address))
        atomic_store(&bell_address, address);
}

static struct pollfd open_own_trigger(void)
{
    char path[PATH_MAX];
    struct pollfd watch = {.fd = -1};
    if (reclaim_pressure_file(path, sizeof path))
        watch = pressure_open_trigger(path);
    if (watch.fd < 0)
        watch = pressure_open_trigger("/proc/pressure/memory");
    if (watch.fd < 0)
        log_line(LOG_INFO, "cannot set a PSI trigger (%s): polling alone", strerrordesc_np(errno));
    return watch;
}

static void follow_pressure_setting(struct watcher *watcher)
{
    struct pollfd *const watch = &watcher->waits[PRESSURE];
    const char *const path = environment_pressure_watch();
    if (!setting_is_on(SETTING_SYSTEM_PRESSURE) || strcmp(path, "/dev/null") == 0) {
        pressure_close(watch);
        watcher->pressure_tried = false;
    } else if (!watcher->pressure_tried && path[0] != '\0') {
        watcher->pressure_tried = true;
        *watch = pressure_open(path, environment_pressure_write());
        if (watch->fd < 0)
            log_line(LOG_INFO, "MEMORY_PRESSURE_WATCH: cannot watch \"%.200s\": %s", path,
                     strerrordesc_np(errno));
    } else if (!watcher->pressure_tried && clock_now() - watcher->started >= TRIGGER_DELAY) {
        watcher->pressure_tried = true;
        *watch = open_own_trigger();
    }
}

static void wait_and_serve(struct watcher *watcher, uint64_t sleep)
{
    follow_pressure_setting(watcher);
    if (guest)
        guest->prepare(&watcher->waits[GUEST]);

    const struct timespec timeout = clock_timespec(sleep);
    if (ppoll(watcher->waits, WAIT_COUNT, &timeout, NULL) < 0) {
        /* A low RLIMIT_NOFILE refuses the array itself. */
        nap(sleep);
        return;
    }

    char rings[64];
    if (watcher->waits[BELL].revents && read(watcher->waits[BELL].fd, rings, sizeof rings) < 0)
        log_line(LOG_DEBUG, "cannot read the watcher's pipe: %s", strerrordesc_np(errno));
    const enum pressure_event event = pressure_consume(&watcher->waits[PRESSURE]);
    if (event == PRESSURE_CLOSED)
        log_line(LOG_INFO, "the source of pressure events has gone: polling alone");
    else if (event != PRESSURE_NONE)
        reclaim_on_event(event == PRESSURE_REQUEST);
    if (guest)
        guest->serve(&watcher->waits[GUEST]);
}

static void run_isolated(void)
{
    struct watcher watcher = {.bell_writer = -1, .started = clock_now()};
    for (size_t i = 0; i < WAIT_COUNT; i++)
        watcher.waits[i].fd = -1;
    open_bell(&watcher);
    if (guest)
        guest->begin();

    while (threads_keep_watching())
        wait_and_serve(&watcher, min_u64(reclaim_poll(),
                                         atomic_load(&bell_address) ? NEVER : UNWAKEABLE_SLEEP));

    if (guest)
        guest->end();
    watcher_forget();
    pressure_close(&watcher.waits[PRESSURE]);
    if (watcher.bell_writer >= 0) {
        close(watcher.bell_writer);
        close(watcher.waits[BELL].fd);
    }
}

/* In the program's own table, a descriptor that stays open could be closed and reused. */
static void run_shared(void)
{
    log_line(LOG_INFO, "the thread cannot have descriptors of its own: polling alone");
    while (threads_keep_watching())
        nap(min_u64(reclaim_poll(), UNWAKEABLE_SLEEP));
}

void watcher_run(void)
{
    if (process_thread_is_isolated())
        run_isolated();
    else
        run_shared();
}
