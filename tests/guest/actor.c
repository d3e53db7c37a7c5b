/*
 * A process in a scene: actor KIND. It obeys one command on each line of its input, and answers
 * each with a number. Amounts are in MiB.
 */
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "guest/holdings.h"

#define ITEMS_PER_MIB (MIB / ITEM_SIZE)

static const struct holding *holding;
static size_t count;

/* Adds items. Answers with the lowest RSS during the second half. */
static uint64_t push(const char *amount)
{
    const size_t added = strtoul(amount, NULL, 10) * ITEMS_PER_MIB;
    uint64_t lowest = UINT64_MAX;
    REQUIRE(count + added <= ITEM_LIMIT);
    for (size_t i = 0; i < added; i++) {
        holding->add(count++);
        if (i >= added / 2 && i % ITEMS_PER_MIB == 0)
            lowest = min_u64(lowest, rss_bytes());
    }
    return lowest / MIB;
}

/* Compares every byte that is left, and answers with how much that is. */
static uint64_t check(void)
{
    uint64_t intact = 0;
    for (size_t item = 0; item < count; item++)
        intact += holding->check(item);
    return intact / MIB;
}

static uint64_t lock_all(void)
{
    uint64_t locked = 0;
    for (size_t item = 0; item < count; item++)
        locked += holding->lock(item);
    return locked / ITEMS_PER_MIB;
}

/* Discards three items in four, which leaves holes in every huge page. */
static uint64_t thin_out(void)
{
    for (size_t item = 0; item < count; item++) {
        if (item % 4 != 0)
            holding->discard(item);
    }
    return rss_bytes() / MIB;
}

static uint64_t destroy_all(void)
{
    while (count > 0)
        holding->destroy(--count);
    return rss_bytes() / MIB;
}

static uint64_t read_through(const char *path)
{
    static char buffer[64 * KIB];
    const int descriptor = open(path, O_RDONLY | O_CLOEXEC);
    REQUIRE(descriptor >= 0);
    uint64_t total = 0;
    for (ssize_t got; (got = read(descriptor, buffer, sizeof buffer)) > 0;)
        total += (uint64_t)got;
    close(descriptor);
    return total / MIB;
}

static uint64_t obey(const char *command, const char *argument)
{
    static const struct {
        const char *name;
        uint64_t (*plain)(void);
        uint64_t (*with_argument)(const char *argument);
    } commands[] = {
        {"push", NULL, push},      {"check", check, NULL},      {"lock", lock_all, NULL},
        {"thin", thin_out, NULL},  {"free", destroy_all, NULL}, {"read", NULL, read_through},
        {"stat", NULL, statistic},
    };
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        if (strcmp(command, commands[i].name) == 0)
            return commands[i].plain ? commands[i].plain() : commands[i].with_argument(argument);
    }
    if (strcmp(command, "offer") == 0)
        return purgeable_offer() / MIB;
    if (strcmp(command, "mib") == 0)
        return statistic(argument) / MIB;
    REQUIRE(strcmp(command, "rss") == 0);
    return rss_bytes() / MIB;
}

/* Its first answer is its process id. */
static void *serve(void *unused)
{
    char line[256], command[32], argument[200];
    dprintf(STDOUT_FILENO, "%d\n", getpid());
    while (fgets(line, sizeof line, stdin)) {
        argument[0] = '\0';
        REQUIRE(sscanf(line, "%31s %199s", command, argument) >= 1);
        if (strcmp(command, "end-main") == 0) {
            pthread_t successor;
            REQUIRE(pthread_create(&successor, NULL, serve, NULL) == 0);
            pthread_exit(NULL);
        }
        dprintf(STDOUT_FILENO, "%" PRIu64 "\n", obey(command, argument));
    }
    return unused;
}

int main(int argc, char **argv)
{
    REQUIRE(argc == 2);
    holding = holding_named(argv[1]);
    REQUIRE(holding);
    serve(NULL);
    return 0;
}
