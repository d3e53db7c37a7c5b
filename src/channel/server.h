/* The process's end of the channel. */
#ifndef CHANNEL_SERVER_H
#define CHANNEL_SERVER_H

#include "reclaim/watcher.h"

extern const struct watcher_guest channel_server;

#endif
