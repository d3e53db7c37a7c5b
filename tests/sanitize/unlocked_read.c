/* A user's program, built with AddressSanitizer. With an argument, it forgets a lock. */
#include <purgeable.h>

int main(int argc, char **argv)
{
    (void)argv;
    volatile char *const memory = purgeable_malloc(100);
    if (!memory)
        return 2;
    memory[99] = 0;
    purgeable_unlock((void *)memory);
    (void)purgeable_offer();
    if (argc == 1 && !purgeable_lock((void *)memory))
        return 2;
    return memory[99];
}
