#include "channel/peer.h"

#include <sys/socket.h>
#include <unistd.h>

#include "os/file.h"

#define USUAL_OVERFLOW_UID 65534

static uint64_t overflow_uid(void)
{
    char text[32];
    const char *next = text;
    uint64_t uid;
    return file_read("/proc/sys/kernel/overflowuid", text, sizeof text) && text_number(&next, &uid)
               ? uid
               : USUAL_OVERFLOW_UID;
}

static bool every_uid_is_mapped(void)
{
    char text[64];
    const char *next = text;
    uint64_t inside, outside, count;
    return file_read("/proc/thread-self/uid_map", text, sizeof text) &&
           text_number(&next, &inside) && text_number(&next, &outside) &&
           text_number(&next, &count) && count == UINT32_MAX;
}

struct peer peer_of(int connection)
{
    struct ucred other;
    socklen_t size = sizeof other;
    if (getsockopt(connection, SOL_SOCKET, SO_PEERCRED, &other, &size) != 0)
        return (struct peer){0};
    /* In a user namespace, all the users that it does not map appear as one. */
    const bool known = other.uid != overflow_uid() || every_uid_is_mapped();
    return (struct peer){.pid = other.pid,
                         .is_root = known && other.uid == 0,
                         .is_same_user = known && other.uid == geteuid()};
}
