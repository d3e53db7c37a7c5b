/* Prints each setting with its default, and each counter, as the library itself lists them. */
#include <stdio.h>

#include "support/support.h"

int main(void)
{
    const char *name;
    for (size_t i = 0; (name = purgeable_setting_name(i)); i++) {
        char value[64];
        REQUIRE(purgeable_setting(name, value, sizeof value) == 0);
        printf("setting %s %s\n", name, value);
    }
    for (size_t i = 0; (name = purgeable_stat_name(i)); i++)
        printf("counter %s -\n", name);
    for (size_t i = 0; (name = purgeable_cache_stat_name(i)); i++)
        printf("cache_counter %s -\n", name);
    return 0;
}
