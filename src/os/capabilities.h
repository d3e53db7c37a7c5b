/* A thread's capabilities, which are its own and not the process's. */
#ifndef OS_CAPABILITIES_H
#define OS_CAPABILITIES_H

#include <linux/capability.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <unistd.h>

struct capabilities {
    uint64_t effective;
    uint64_t permitted;
};

#define CAPABILITIES_FOR_SET_ID (UINT64_C(1) << CAP_SETUID | UINT64_C(1) << CAP_SETGID)

/* 0 is the caller. A thread that has gone has none. errno is not kept. */
static inline struct capabilities capabilities_of(pid_t thread)
{
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, thread};
    struct __user_cap_data_struct halves[2] = {{0}};
    (void)syscall(SYS_capget, &header, halves);
    return (struct capabilities){(uint64_t)halves[1].effective << 32 | halves[0].effective,
                                 (uint64_t)halves[1].permitted << 32 | halves[0].permitted};
}

#endif
