/* Who is at the other end of a connection, as the kernel tells it. Nothing here allocates. */
#ifndef CHANNEL_PEER_H
#define CHANNEL_PEER_H

#include <stdbool.h>
#include <sys/types.h>

struct peer {
    pid_t pid; /* 0 if it is outside the caller's pid namespace. */
    bool is_root;
    bool is_same_user;
};

/* If the kernel does not say, it is nobody: no pid, not root and not the same user. */
struct peer peer_of(int connection);

#endif
