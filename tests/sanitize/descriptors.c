/*
 * TSan takes descriptors with one number to be the same file, but the background thread has a table
 * of its own. That thread starts by making eventfds, and this fills the low numbers of its table
 * then, so that it shares none with the others.
 */
#include <sys/syscall.h>
#include <unistd.h>

#define FIRST_PRIVATE 512

int __wrap_eventfd(unsigned value, int flags)
{
    const int descriptor = (int)syscall(SYS_eventfd2, value, flags);
    while (descriptor == 0 && (unsigned long)syscall(SYS_dup, descriptor) < FIRST_PRIVATE) {
    }
    return descriptor;
}
