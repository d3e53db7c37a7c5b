#include <sys/wait.h>
#include <unistd.h>

#include "soak/soak.h"

static void change_setting(uint64_t *random)
{
    static const char *const changes[][2] = {
        {"rss_target", "50%"},     {"rss_target", "95%"},    {"offer_after", "0"},
        {"offer_after", "5ms"},    {"offer_after", "200ms"}, {"offer_after", "off"},
        {"background", "off"},     {"background", "on"},     {"background", "on"},
        {"interval", "1ms"},       {"interval", "250ms"},    {"system_pressure", "off"},
        {"system_pressure", "on"}, {"debug", "protect"},     {"debug", "off"},
        {"debug", "off"},          {"control", "off"},       {"control", "on"},
    };
    const char *const *const change = changes[random_below(random, COUNT_OF(changes))];
    configure(change[0], change[1]);
}

/* The child finds every lock, claim and build as the other threads left it. */
static void work_in_child(uint64_t *random)
{
    const pid_t child = fork();
    REQUIRE(child >= 0);
    if (child == 0) {
        alarm(60);
        for (int step = 0; step < 300; step++)
            reader_step(random);
        (void)purgeable_reclaim(MIB);
        _exit(0);
    }
    int status;
    REQUIRE(waitpid(child, &status, 0) == child && status == 0);
}

static void use_passing_cache(void)
{
    purgeable_cache *const cache = purgeable_cache_create("passing");
    purgeable_ref ref;
    REQUIRE(cache && purgeable_cache_put(cache, "k", 1, "v", 1, 0) == 0);
    const bool found = purgeable_cache_get(cache, "k", 1, &ref);
    purgeable_cache_destroy(cache);
    REQUIRE(!found || *(const char *)ref.data == 'v');
    purgeable_cache_release(&ref);
}

void meddle(uint64_t *random, bool may_fork)
{
    const uint64_t action = random_below(random, 400);
    const void *const address = recent_address(random);
    if (action < 340 && address)
        (void)page_out(address, 1);
    else if (action < 355)
        (void)purgeable_offer();
    else if (action < 365)
        (void)purgeable_reclaim(random_below(random, 2 * MIB));
    else if (action < 380)
        change_setting(random);
    else if (action < 385)
        purgeable_cache_set_count_limit(random_cache(random), random_below(random, 3) * 1500);
    else if (action < 390)
        purgeable_cache_set_cost_limit(random_cache(random), random_below(random, 3) * MIB);
    else if (action < 393)
        purgeable_cache_expire(random_cache(random));
    else if (action < 396)
        use_passing_cache();
    else if (action < 399 && may_fork)
        work_in_child(random);
    else if (action == 399)
        purgeable_cache_clear(random_cache(random));
}
