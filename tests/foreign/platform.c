/* Prints the processor, the size of the kernel's pages, and the size of jemalloc's. */
#include <jemalloc/jemalloc.h>
#include <stdio.h>
#include <sys/utsname.h>
#include <unistd.h>

int main(void)
{
    struct utsname system;
    size_t page, size = sizeof page;
    if (uname(&system) != 0 || mallctl("arenas.page", &page, &size, NULL, 0) != 0)
        return 1;
    printf("%s,%d,%zu\n", system.machine, getpagesize(), page);
    return 0;
}
