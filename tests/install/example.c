/* A program from outside the project, which knows only what pkg-config tells it. */
#include <purgeable.h>
#include <stdio.h>

int main(void)
{
    void *const data = purgeable_malloc(1 << 20);
    if (!data)
        return 1;
    purgeable_unlock(data);
    const bool dropped = purgeable_discard(data) && !purgeable_lock(data);
    purgeable_free(data);
    puts(purgeable_version());
    return dropped ? 0 : 1;
}
