/*
 * Reports of memory pressure: the kernel's PSI triggers, and the protocol by which systemd names
 * something to watch. One thread owns a watch and polls its descriptor.
 */
#ifndef OS_PRESSURE_H
#define OS_PRESSURE_H

#include <poll.h>
#include <stdbool.h>
#include <sys/types.h>

enum pressure_event {
    PRESSURE_NONE,
    PRESSURE_STALL,   /* PSI: tasks have waited for memory. Filling the page cache can cause it. */
    PRESSURE_REQUEST, /* Someone wrote to the FIFO or socket to ask for memory back. */
    PRESSURE_CLOSED   /* The other end has gone, and the watch is closed. */
};

/*
 * Opens the PSI file, FIFO or socket at `path`, and writes it the Base64 text `encoded`, which may
 * be empty: a PSI file then gets our own trigger. On failure the watch's descriptor is -1 and errno
 * is set.
 */
struct pollfd pressure_open(const char *path, const char *encoded);

/* Arms a trigger of our own on the PSI file at `path`. Fails as above. */
struct pollfd pressure_open_trigger(const char *path);

/* Says what a watch that poll has filled in reports, and readies it for the next poll. */
enum pressure_event pressure_consume(struct pollfd *watch);

void pressure_close(struct pollfd *watch);

/* The decoded length, or -1 if the text is not Base64 or does not fit. */
ssize_t pressure_decode(const char *encoded, unsigned char *decoded, size_t size);

#endif
