#include "os/pressure.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/un.h>
#include <unistd.h>

static const struct pollfd no_watch = {.fd = -1};

ssize_t pressure_decode(const char *encoded, unsigned char *decoded, size_t size)
{
    static const char digits[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    size_t length = 0;
    unsigned pending = 0, bits = 0;
    for (; *encoded && *encoded != '='; encoded++) {
        if (strchr(" \t\r\n", *encoded))
            continue;
        const char *const digit = strchr(digits, *encoded);
        if (!digit)
            return -1;
        pending = (pending & 0xff) << 6 | (unsigned)(digit - digits);
        bits += 6;
        if (bits < 8)
            continue;
        if (length == size)
            return -1;
        bits -= 8;
        decoded[length++] = (unsigned char)(pending >> bits);
    }
    const bool complete = bits < 6 && encoded[strspn(encoded, "= \t\r\n")] == '\0';
    return complete ? (ssize_t)length : -1;
}

static struct pollfd abandon(int descriptor)
{
    const int saved = errno;
    close(descriptor);
    errno = saved;
    return no_watch;
}

static int connect_to(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (strlen(path) >= sizeof address.sun_path) {
        errno = ENAMETOOLONG;
        return -1;
    }
    memcpy(address.sun_path, path, strlen(path));
    const int descriptor = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (descriptor >= 0 && connect(descriptor, (struct sockaddr *)&address, sizeof address) != 0)
        return abandon(descriptor).fd;
    return descriptor;
}

static struct pollfd open_watch(const char *path, const void *greeting, size_t size)
{
    struct stat status;
    if (stat(path, &status) != 0)
        return no_watch;
    struct pollfd watch = {.events = S_ISREG(status.st_mode) ? POLLPRI : POLLIN};
    if (S_ISSOCK(status.st_mode)) {
        watch.fd = connect_to(path);
    } else if (S_ISREG(status.st_mode) || S_ISFIFO(status.st_mode)) {
        watch.fd = open(path, O_RDWR | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
    } else {
        errno = EBADF;
        return no_watch;
    }
    if (watch.fd < 0 || size == 0)
        return watch;
    if (write(watch.fd, greeting, size) < 0)
        return abandon(watch.fd);
    /* A FIFO would hand the greeting back as a request. */
    if (S_ISFIFO(status.st_mode)) {
        watch.revents = POLLIN;
        (void)pressure_consume(&watch);
    }
    return watch;
}

static bool ends_with(const char *text, const char *end)
{
    return strlen(text) >= strlen(end) && strcmp(text + strlen(text) - strlen(end), end) == 0;
}

/* Without a trigger, such a file reports only an error. */
static bool is_psi_file(const char *path)
{
    struct statfs filesystem;
    return (ends_with(path, "/memory.pressure") || ends_with(path, "/pressure/memory")) &&
           statfs(path, &filesystem) == 0 &&
           (filesystem.f_type == CGROUP2_SUPER_MAGIC || filesystem.f_type == PROC_SUPER_MAGIC);
}

struct pollfd pressure_open(const char *path, const char *encoded)
{
    unsigned char greeting[1024];
    const ssize_t size = pressure_decode(encoded, greeting, sizeof greeting);
    if (path[0] != '/' || size < 0) {
        errno = EINVAL;
        return no_watch;
    }
    if (size == 0 && is_psi_file(path))
        return pressure_open_trigger(path);
    return open_watch(path, greeting, (size_t)size);
}

struct pollfd pressure_open_trigger(const char *path)
{
    /* A tenth of the time spent stalled. Without privilege, the window is a multiple of 2 s. */
    static const char trigger[] = "some 200000 2000000";
    return open_watch(path, trigger, sizeof trigger);
}

/* Discards what is queued, so that a burst is one request. Returns as the first read did. */
static ssize_t drain(int descriptor)
{
    char discarded[4096];
    const ssize_t first = read(descriptor, discarded, sizeof discarded);
    /* The limit is for a writer that never stops. */
    for (int i = 0; first > 0 && i < 256 && read(descriptor, discarded, sizeof discarded) > 0;
         i++) {
    }
    return first;
}

enum pressure_event pressure_consume(struct pollfd *watch)
{
    const int seen = watch->revents;
    watch->revents = 0;
    if (seen == 0)
        return PRESSURE_NONE;
    if (seen == POLLPRI)
        return PRESSURE_STALL;
    if (watch->events == POLLIN) {
        const ssize_t length = drain(watch->fd);
        if (length > 0)
            return PRESSURE_REQUEST;
        if (length < 0 && errno == EAGAIN)
            return PRESSURE_NONE;
    }
    pressure_close(watch);
    return PRESSURE_CLOSED;
}

void pressure_close(struct pollfd *watch)
{
    if (watch->fd >= 0)
        close(watch->fd);
    *watch = no_watch;
}
